// Why a call failed, and what became of its command.

package frappe

import (
	"errors"
	"strings"

	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"frappe.dev/sdk/frappev1"
)

// Test for these with [errors.Is].
var (
	// ErrTimeout means that nothing came of a call within [Options.Timeout].
	ErrTimeout = errors.New("no answer in time: the sidecar is down, or the group has no quorum")
	// ErrResultLost means that this member passed over a command: it loaded a snapshot, or the command was
	// taken out with `frappe skip`.
	ErrResultLost = errors.New("the command committed, but its result is not known on this member")
	// ErrStopped means that the replica has failed or was closed. The process should exit.
	ErrStopped = errors.New("the replica has stopped")
	// ErrLeaseLost means that another member may have been granted the lease.
	ErrLeaseLost = errors.New("the lease was lost")
)

var errClosed = errors.New("it was closed")

// An Outcome says what became of a command whose call failed.
type Outcome int

const (
	// Unknown means that the command may have committed, or may yet.
	Unknown = Outcome(frappev1.Outcome_OUTCOME_UNKNOWN)
	// NotCommitted means that it did not commit and never will.
	NotCommitted = Outcome(frappev1.Outcome_OUTCOME_NOT_COMMITTED)
	// Committed means that it committed.
	Committed = Outcome(frappev1.Outcome_OUTCOME_COMMITTED)
)

// String returns "unknown", "not_committed" or "committed".
func (o Outcome) String() string {
	return strings.ToLower(strings.TrimPrefix(frappev1.Outcome(o).String(), "OUTCOME_"))
}

// An Error is a failure that has a reason or a known outcome.
type Error struct {
	Reason  frappev1.Reason
	Outcome Outcome
	Err     error
}

func (e *Error) Error() string { return e.Err.Error() }

func (e *Error) Unwrap() error { return e.Err }

// OutcomeOf says what became of the command whose call returned err.
func OutcomeOf(err error) Outcome {
	if err == nil {
		return Committed
	}
	if failure, ok := errors.AsType[*Error](err); ok {
		return failure.Outcome
	}
	return Unknown
}

func refused(reason frappev1.Reason, err error) *Error {
	return &Error{Reason: reason, Outcome: NotCommitted, Err: err}
}

func errorFromFailure(failure *frappev1.Failure) *Error {
	return &Error{failure.GetReason(), Outcome(failure.GetOutcome()), errors.New(failure.GetMessage())}
}

// errorFromCall reads the trailers of a failed call. A broken connection has none, and so has no reason.
func errorFromCall(err error, trailers metadata.MD) *Error {
	trailer := func(key string) string { return strings.Join(trailers.Get(key), "") }
	return &Error{
		Reason:  frappev1.Reason(frappev1.Reason_value[trailer("frappe-reason")]),
		Outcome: Outcome(frappev1.Outcome_value[trailer("frappe-outcome")]),
		Err:     errors.New(status.Convert(err).Message()),
	}
}
