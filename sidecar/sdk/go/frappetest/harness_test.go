// A small app into which each test puts one fault, and a way to see the kit fail.

package frappetest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	frappe "frappe.dev/sdk"
)

// A diary is a list of words. A command adds the word that write makes of it, and returns how many there are.
type diary struct {
	Words []string
	write func(d *diary, entry frappe.Entry) string
	// forgotten is not in the snapshot.
	forgotten int
}

func newDiary() *diary {
	return &diary{write: func(_ *diary, entry frappe.Entry) string { return string(entry.Command) }}
}

func writing(write func(*diary, frappe.Entry) string) func() *diary {
	return func() *diary { return &diary{write: write} }
}

func (d *diary) Apply(entry frappe.Entry) (int, error) {
	d.Words = append(d.Words, d.write(d, entry))
	return len(d.Words), nil
}

func (d *diary) Snapshot() (io.WriterTo, error) {
	data, err := json.Marshal(d.Words)
	return bytes.NewReader(data), err
}

func (d *diary) Restore(snapshot *frappe.Snapshot) error {
	if d.Words = nil; snapshot == nil {
		return nil
	}
	return json.NewDecoder(snapshot).Decode(&d.Words)
}

func (d *diary) text() string { return strings.Join(d.Words, " ") }

// A spy stands in for the test that the kit fails.
type spy struct {
	testing.TB
	failure  string
	cleanups []func()
}

func (s *spy) Cleanup(cleanup func()) { s.cleanups = append(s.cleanups, cleanup) }

func (s *spy) Failed() bool { return s.failure != "" }

func (s *spy) Fatalf(format string, values ...any) {
	s.failure += fmt.Sprintf(format, values...)
	runtime.Goexit()
}

// failureOf runs a test and its cleanups, and returns the message with which it failed.
func failureOf(t *testing.T, test func(testing.TB)) string {
	s := &spy{TB: t}
	run := func(part func()) {
		var running sync.WaitGroup
		running.Go(part)
		running.Wait()
	}
	run(func() { test(s) })
	for _, cleanup := range slices.Backward(s.cleanups) {
		run(cleanup)
	}
	return s.failure
}

// wantFailure runs a test in a bubble, and wants it to fail with a message that has all these parts.
func wantFailure(t *testing.T, test func(testing.TB), parts ...string) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		t.Helper()
		failure := failureOf(t, test)
		t.Log(failure)
		for _, part := range parts {
			if !strings.Contains(failure, part) {
				t.Fatalf("the failure lacks %q", part)
			}
		}
	})
}

// executing returns a test that only executes these commands.
func executing[S frappe.StateMachine[R], R any](
	fresh func() S, options Options, commands ...string,
) func(testing.TB) {
	return func(t testing.TB) {
		group := New(t, fresh, options)
		for _, command := range commands {
			group.Execute([]byte(command))
		}
	}
}

func wantEqual[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}
