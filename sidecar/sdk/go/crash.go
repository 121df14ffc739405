// Failures of the app's own code: what the app is told about them, and what the sidecar is told.

package frappe

import (
	"errors"
	"fmt"
	"runtime/debug"
	"strings"
	"time"

	"frappe.dev/sdk/frappev1"
)

const (
	// How long the sidecar gets to take note of a crash.
	crashTimeout = time.Second
	// The sidecar keeps no more of a crash's message.
	maxCrashMessageBytes = 256
)

// An appError is an error or a panic in one of the app's methods.
type appError struct {
	method   string
	position uint64
	cause    error
	// stack is set if it was a panic. It goes to the log and not into the error, which may reach a client.
	stack []byte
}

func (e *appError) Error() string {
	if e.stack != nil {
		return fmt.Sprintf("the app's %s panicked at position %d: %v", e.method, e.position, e.cause)
	}
	return fmt.Sprintf("the app's %s failed at position %d: %v", e.method, e.position, e.cause)
}

func (e *appError) Unwrap() error { return e.cause }

// guard runs one of the app's methods, and turns its error or its panic into an appError.
func guard(method string, at Cursor, call func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = &appError{method, at.Position, fmt.Errorf("%v", cause), debug.Stack()}
		}
	}()
	if err := call(); err != nil {
		return &appError{method, at.Position, err, nil}
	}
	return nil
}

// A crash is the app's failure at a committed command, tick or migration.
type crash struct {
	*appError
	// Only a command can be taken out of the log.
	skippable bool
}

func (c *crash) Error() string {
	if !c.skippable {
		return c.appError.Error()
	}
	return fmt.Sprintf("%v; fix the app, or take the command out with `frappe skip %d`", c.appError, c.position)
}

func (c *crash) Unwrap() error { return c.appError }

// logPanic logs the stack if err comes from a panic in the app.
func (r *Replica[S, R]) logPanic(err error) {
	if failure := (*appError)(nil); errors.As(err, &failure) && failure.stack != nil {
		r.options.Logger.Error(fmt.Sprintf("%v\n%s", failure, failure.stack))
	}
}

// proto cleans the message, which may quote a command's bytes: gRPC sends no string that is not UTF-8.
func (c *crash) proto() *frappev1.Crash {
	message := strings.ToValidUTF8(fmt.Sprint(c.cause), "\uFFFD")
	message = strings.ToValidUTF8(message[:min(len(message), maxCrashMessageBytes)], "")
	return &frappev1.Crash{Position: c.position, Message: message}
}

// reportCrash tells the sidecar, and waits for it to end the stream. The replica stops only after that,
// because the app then exits, and would take the unsent message with it.
func (r *Replica[S, R]) reportCrash(crashed *crash, stream frappev1.Log_AttachClient, cancel func()) {
	defer time.AfterFunc(crashTimeout, cancel).Stop()
	r.outbox.push(&frappev1.AttachRequest{Crash: crashed.proto()})
	for {
		if _, err := stream.Recv(); err != nil {
			return
		}
	}
}
