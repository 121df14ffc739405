// A release of the app: its code, and the options under which it is tested.

package frappetest

import (
	"errors"
	"fmt"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	frappe "frappe.dev/sdk"
)

// Options configure a group. A field that is left out has its default.
type Options struct {
	// Version and OldestVersion are the app's, as in [frappe.Options]. Both default to 1.
	Version, OldestVersion uint64
	// StartVersion is the group's app version at its start, for a test that calls [Group.Raise]. The default
	// is Version: a new group rises at once, and runs all migrations.
	StartVersion uint64

	// Replicas is at least 2. The default is 3.
	Replicas int
	// Replays is how often the log is replayed after the test, or -1 for never. The default is 200, or as
	// many as write 32 MiB of snapshots in all, but at least one. Lower it if making a state is slow.
	Replays int

	// SameSnapshots compares two snapshots, for an app that may encode equal states differently, as
	// encoding/gob does with a map. The default is [bytes.Equal].
	SameSnapshots func(a, b []byte) bool
	// IgnoreSnapshots turns off the comparison of snapshots. Replicas are still restored from them.
	IgnoreSnapshots bool
	// Compare adds to the rules by which [cmp.Diff] compares results and the answers to reads. It looks at
	// all fields, and uses a type's Equal method if it has one. A NaN needs cmpopts.EquateNaNs.
	Compare []cmp.Option

	// RealClock lets the test run outside a synctest bubble, for a state with a goroutine that waits for I/O,
	// which would halt a bubble's clock. The group then misses a time.Now that is rounded, as to seconds.
	RealClock bool
}

var (
	// A bubble's time.Now starts in 2000, and the replays are after 2100. So a state that compares it with a
	// time from the log finds it earlier during the test, and later in the replays.
	logStart    = time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC)
	replayStart = time.Date(2101, time.July, 17, 13, 37, 29, 0, time.UTC)
)

// The replicas are this far apart by time.Now, which is a different number of each unit up to seconds.
const clockSkew = time.Second + time.Millisecond + time.Microsecond + time.Nanosecond

type release[R any] struct {
	Options
	fresh func() frappe.StateMachine[R]
}

func newRelease[S frappe.StateMachine[R], R any](fresh func() S, options Options) (*release[R], error) {
	options.Version, options.OldestVersion = max(options.Version, 1), max(options.OldestVersion, 1)
	if options.Replicas == 0 {
		options.Replicas = 3
	}
	switch {
	case options.Replicas < 2:
		return nil, fmt.Errorf("the option Replicas must be at least 2, not %d", options.Replicas)
	case options.Replays < -1:
		return nil, fmt.Errorf("the option Replays must be at least -1, not %d", options.Replays)
	case !options.RealClock && !inBubble():
		return nil, errors.New("wrap the test in synctest.Test(t, func(t *testing.T) { … }) from the " +
			"package testing/synctest, so that each replica has another clock, or set the option RealClock")
	}
	return &release[R]{options, func() frappe.StateMachine[R] { return fresh() }}, nil
}

// inBubble relies on Wait, which is documented to panic outside a bubble.
func inBubble() (inside bool) {
	defer func() { inside = recover() == nil }()
	synctest.Wait()
	return true
}

// moveWallClock takes no real time, since it sleeps only in a bubble.
func (r *release[R]) moveWallClock(duration time.Duration) {
	if !r.RealClock {
		time.Sleep(duration)
	}
}
