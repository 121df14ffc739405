// What the sidecar and the app are told when the app's code fails.

package frappe

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"frappe.dev/sdk/frappev1"
)

func isCrash(request *frappev1.AttachRequest) bool { return request.Crash != nil }

func TestACrashReachesTheSidecarBeforeTheReplicaStops(t *testing.T) {
	replica, _, stream := start(t, Options{})
	batch := applyStep(1, 0, "fine")
	batch.GetApply().Commands = [][]byte{[]byte("fine"), []byte("panic"), []byte("never")}
	stream.send(batch)
	if crash := stream.until(isCrash).Crash; crash.Position != 2 || crash.Message != "a poisoned command" {
		t.Fatalf("it sent %v", crash)
	}

	// With a context that has ended, a read runs only if it need not wait.
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if replica.ReadLocal(ended, func(*trail) {}) == nil || replica.IsReady() {
		t.Fatal("it serves the state that the crash left behind")
	}
	stream.send(applyStep(2, 0, "later"))
	stream.end <- nil
	<-replica.Stopped()
	message := replica.Err().Error()
	if !strings.HasSuffix(message, "a poisoned command; fix the app, or take the command out with `frappe skip 2`") {
		t.Fatalf("it stopped with %s", message)
	}
	if len(replica.state.commands) != 2 {
		t.Fatalf("it applied %v", replica.state.commands)
	}
}

func TestACrashStopsTheReplicaEvenIfTheSidecarKeepsTheStreamOpen(t *testing.T) {
	replica, _, stream := start(t, Options{})
	stream.send(applyStep(1, 0, "panic"))
	<-replica.Stopped()
	wantError(t, replica.Err(), "frappe skip 1")
}

func TestAFailureAtASpeculativeEntryIsNoCrash(t *testing.T) {
	replica, _, stream := start(t, Options{Speculative: true})
	step := applyStep(1, 0, "panic")
	step.GetApply().Speculative = true
	stream.send(step)
	for request, err := stream.Recv(); err == nil; request, err = stream.Recv() {
		if isCrash(request) {
			t.Fatalf("it sent %v", request)
		}
	}
	<-replica.Stopped()
	if wantError(t, replica.Err(), "at position 1"); strings.Contains(replica.Err().Error(), "frappe skip") {
		t.Fatalf("it advises to skip a position that may get another command: %v", replica.Err())
	}
}

var errFragile = errors.New("it broke")

// A fragile state fails at every entry.
type fragile struct{ trail }

func (*fragile) Apply(Entry) (int, error) { return 0, errFragile }
func (*fragile) NextDeadline() time.Time  { return time.UnixMicro(1) }
func (*fragile) Tick(Tick) error          { return errFragile }

func (*fragile) Migrations() map[uint64]func(Migration) error {
	return map[uint64]func(Migration) error{2: func(Migration) error { return errFragile }}
}

func TestACrashBeforeStartHasReturnedIsReportedToo(t *testing.T) {
	const advice = "; fix the app, or take the command out with `frappe skip 1`"
	for ending, step := range map[string]*frappev1.Step{
		"Apply failed at position 1: it broke" + advice:         applyStep(1, 0, ""),
		"Tick failed at position 1: it broke":                   tickStep(1, 1),
		"migration to version 2 failed at position 1: it broke": migrateStep(1, 1, 2),
	} {
		stream, started := begin(t, &fragile{}, Options{Version: 2})
		stream.send(step, &frappev1.Step{Step: &frappev1.Step_Ready{}})
		if crash := stream.until(isCrash).Crash; crash.Position != 1 || crash.Message != "it broke" {
			t.Fatalf("it sent %v", crash)
		}
		stream.end <- nil
		if err := <-started; !errors.Is(err, errFragile) || !strings.HasSuffix(err.Error(), ending) {
			t.Fatalf("Start returned %v, which should end with %q", err, ending)
		}
	}
}

func TestACrashsMessageIsShortAndInUTF8(t *testing.T) {
	cause := errors.New("\xff" + strings.Repeat("é", 4<<20))
	message := (&crash{appError: &appError{cause: cause}}).proto().Message
	if !utf8.ValidString(message) || len(message) != 255 {
		t.Fatalf("the message is %q", message)
	}
}
