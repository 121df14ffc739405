// Package frappetest tests a state machine in a group that runs inside the test. It needs no sidecar and no
// network, and its clock is virtual.
//
//	func TestAHoldRunsOut(t *testing.T) {
//		synctest.Test(t, func(t *testing.T) {
//			group := frappetest.New(t, NewSeats, frappetest.Options{})
//			group.Execute([]byte("12 60"))
//			group.Advance(time.Minute)
//			if held := frappetest.Read(group, (*Seats).Count); held != 0 {
//				t.Fatalf("%d seats are held", held)
//			}
//		})
//	}
//
// The group has several replicas. One never restores, one is replaced from its snapshot after every step, and
// the others after some. The test fails as soon as their results, hashes, deadlines or snapshots differ.
//
// The test runs in a [testing/synctest] bubble, so that the group can give each replica another time.Now
// without waiting. When the test has ended, the group replays its log, many times and decades later by
// time.Now. That catches a state that reads the date, or that depends on the order of a small map.
package frappetest

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"testing"
	"time"

	frappe "frappe.dev/sdk"
)

// An app may handle what is due in portions, but one that never finishes must not hang the test.
const maxTicksAtOneTime = 1000

// A Group replicates the state S, whose commands have results of type R. Each failure ends the test, so use a
// group only on the test's own goroutine.
type Group[S frappe.StateMachine[R], R any] struct {
	t       testing.TB
	release *release[R]
	run     *run[R]
}

// New starts an empty group. It calls fresh for each state that it needs, also during the test's cleanup,
// when t.Context has ended. The states must share nothing, so a [frappe.Durable] one needs new storage each
// time. A state that is an [io.Closer] is closed after use.
func New[S frappe.StateMachine[R], R any](t testing.TB, fresh func() S, options Options) *Group[S, R] {
	t.Helper()
	g := &Group[S, R]{t: t, run: &run[R]{now: logStart, version: 1}}
	var err error
	g.release, err = newRelease(fresh, options)
	g.check(err)
	t.Cleanup(func() {
		t.Helper()
		err := g.run.close()
		if err == nil && !t.Failed() && !t.Skipped() {
			err = g.run.replay()
		}
		g.check(err)
	})
	g.check(g.run.start(g.release))
	if version := cmp.Or(options.StartVersion, g.release.Version); version != 1 {
		g.Raise(version)
	}
	if oldest := g.release.OldestVersion; g.run.version < oldest {
		g.check(fmt.Errorf("the option StartVersion is %d, below OldestVersion %d", g.run.version, oldest))
	}
	return g
}

// Execute commits a command at the log's present time, and returns its result. It fires no tick first, just
// as a real tick may be late.
func (g *Group[S, R]) Execute(command []byte) R {
	g.t.Helper()
	g.checkCurrent()
	if len(command) > frappe.MaxCommandBytes {
		g.check(fmt.Errorf("a command may have %d bytes, not %d", frappe.MaxCommandBytes, len(command)))
	}
	result, err := g.run.commit(step{kind: commandStep, command: bytes.Clone(command)})
	g.check(err)
	return result
}

// Advance moves the log's clock on, and fires a tick at each deadline on the way.
func (g *Group[S, R]) Advance(duration time.Duration) {
	g.t.Helper()
	g.checkCurrent()
	if duration < 0 {
		g.check(fmt.Errorf("the clock cannot go back, by %v", -duration))
	}
	end := g.run.now.Add(duration)
	for ticks := 1; ; ticks++ {
		deadline := g.run.latest.view.deadline
		// The log counts in microseconds, and a tick is never early.
		due := deadline.Add(time.Microsecond - 1).Truncate(time.Microsecond).UTC()
		if deadline.IsZero() || due.After(end) {
			break
		}
		if due.After(g.run.now) {
			g.run.now, ticks = due, 1
		} else if ticks > maxTicksAtOneTime {
			g.check(fmt.Errorf("the deadline %v is still due at position %d, after %d ticks. "+
				"Tick must act on every deadline at or before its timestamp.",
				deadline, g.run.latest.step.position, maxTicksAtOneTime))
		}
		_, err := g.run.commit(step{kind: tickStep})
		g.check(err)
	}
	g.run.now = end
}

// Raise raises the group's app version, and runs the migrations that it passes.
func (g *Group[S, R]) Raise(version uint64) {
	g.t.Helper()
	g.checkCurrent()
	g.check(g.run.raise(version))
}

// Now returns the timestamp that the next command gets. The log's clock starts at 2030-01-01 00:00 UTC.
func (g *Group[S, R]) Now() time.Time { return g.run.timestamp() }

// Cursor returns the place of the last command, tick or migration.
func (g *Group[S, R]) Cursor() frappe.Cursor { return cursorAt(g.run.latest.step.position) }

// Version returns the group's app version, which the next command gets.
func (g *Group[S, R]) Version() uint64 { return g.run.version }

// Read runs query on every replica, and returns its answer. The test fails if the answers differ, which is
// how it finds a field that only reads use and that the snapshot lacks.
func Read[S frappe.StateMachine[R], R, T any](g *Group[S, R], query func(state S) T) T {
	g.t.Helper()
	g.checkCurrent()
	first := g.run.replicas[0]
	want := query(first.state.(S))
	for _, other := range g.run.replicas[1:] {
		if diff := g.release.diff(want, query(other.state.(S))); diff != "" {
			what := "The answers to a read differ:\n" + diff
			g.check(difference(g.run.latest.step, first.name, other.name, what, readCauses))
		}
	}
	return want
}

// Upgrade rolls out another release of the app, and returns the group to go on with. The group's version
// stays as it is until [Group.Raise].
//
// The new release replays the log so far. At each position it must agree with the old one, and each must read
// the other's snapshot, as members do during a rollout. The old release also runs beside the new one under
// these rules, until the version rises above its own.
func Upgrade[Next frappe.StateMachine[R], Old frappe.StateMachine[R], R any](
	g *Group[Old, R], fresh func() Next, options Options,
) *Group[Next, R] {
	g.t.Helper()
	g.checkCurrent()
	if options.StartVersion != 0 {
		g.check(errors.New("the option StartVersion is only for New"))
	}
	next, err := newRelease(fresh, options)
	g.check(err)
	g.check(g.run.upgrade(next))
	return &Group[Next, R]{t: g.t, release: next, run: g.run}
}

func (g *Group[S, R]) checkCurrent() {
	g.t.Helper()
	if g.release != g.run.release {
		g.check(errors.New("this group was upgraded: go on with the one that Upgrade returned"))
	}
}

func (g *Group[S, R]) check(err error) {
	g.t.Helper()
	if err != nil {
		g.t.Fatalf("frappetest: %v", err)
	}
}
