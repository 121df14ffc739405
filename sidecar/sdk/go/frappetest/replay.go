// Replays the log after the test, to find what a few replicas at one moment would miss.

package frappetest

import (
	"errors"
	"time"
)

const (
	// Go starts to walk a small map at a random one of eight slots, so two keys come in the same order seven
	// times out of eight. So many replays all miss the other order with a chance of 1 in 400 billion.
	defaultReplays = 200
	// A long test has fewer replays, so that it stays fast. A step counts for its bytes and the overhead.
	replayBudgetBytes = 32 << 20
	stepOverheadBytes = 256
)

func (r *run[R]) replays() int {
	if r.release.Replays != 0 {
		return r.release.Replays
	}
	size := 1
	for _, made := range r.history {
		size += stepOverheadBytes + len(made.step.command) + len(made.view.snapshot)
	}
	return min(max(replayBudgetBytes/size, 1), defaultReplays)
}

func (r *run[R]) replay() error {
	r.release.moveWallClock(time.Until(replayStart))
	for range r.replays() {
		late, err := r.release.open("a replica that replays the log after the test", r.origin.view)
		if err != nil {
			return r.origin.step.annotate(err)
		}
		if err := errors.Join(r.replayOn(late), late.close()); err != nil {
			return err
		}
	}
	return nil
}

func (r *run[R]) replayOn(late *replica[R]) error {
	for _, want := range r.history {
		got, err := late.record(want.step)
		if err != nil {
			return err
		}
		if diff := r.release.diffRecords(want, got); diff != "" {
			return difference(want.step, replicaName(0), late.name, diff, replayCauses)
		}
	}

	// A real member also restores a state that is in use, and may go back in history when it does.
	late.name = "a replica that was restored to this position from the end of the log"
	targets := []record[R]{r.origin}
	if len(r.history) > 0 {
		targets = []record[R]{r.history[len(r.history)/2], r.origin}
	}
	for _, want := range targets {
		if err := late.restore(want.view); err != nil {
			return want.step.annotate(err)
		}
		if err := r.compareState(late, want, resetCauses); err != nil {
			return err
		}
	}
	return nil
}
