// The group's log and its replicas: each step goes to all of them, and some are then restored.

package frappetest

import (
	"errors"
	"fmt"
	"time"
)

// A run lasts for the whole test, through any upgrades.
type run[R any] struct {
	release *release[R]
	now     time.Time
	version uint64

	// The first replica never restores, and the others are compared with it.
	replicas []*replica[R]
	// old runs the release before an upgrade, until the version rises above its own.
	old *replica[R]

	// history is what the first replica made of each step after origin, and latest is of the last step. The
	// origin is the empty state, unless a release has dropped the versions of the log's first steps.
	origin, latest record[R]
	history        []record[R]
}

// restoreEvery is 1, 3, 5 and so on for the replicas after the first.
func restoreEvery(index int) uint64 { return uint64(2*index - 1) }

func replicaName(index int) string {
	switch index {
	case 0:
		return "the replica that never restores"
	case 1:
		return "the replica that is restored after every step"
	}
	return fmt.Sprintf("the replica that is restored after every %d steps", restoreEvery(index))
}

func (r *run[R]) timestamp() time.Time { return r.now.Truncate(time.Microsecond) }

func (r *run[R]) start(release *release[R]) error {
	r.release = release
	if err := r.openFirst(); err != nil {
		return err
	}
	return r.openOthers()
}

// openFirst opens the first replica at the origin, with no history.
func (r *run[R]) openFirst() error {
	first, err := r.release.open(replicaName(0), r.origin.view)
	if err != nil {
		return r.origin.step.annotate(err)
	}
	r.replicas = []*replica[R]{first}
	r.origin.view, err = first.look(r.origin.step.position)
	r.latest, r.history = r.origin, nil
	return r.origin.step.annotate(err)
}

func (r *run[R]) openOthers() error {
	for index := 1; index < r.release.Replicas; index++ {
		other, err := r.release.open(replicaName(index), r.latest.view)
		if err != nil {
			return r.latest.step.annotate(err)
		}
		r.replicas = append(r.replicas, other)
		if err := r.compareState(other, r.latest, stepCauses); err != nil {
			return err
		}
	}
	return nil
}

// commit appends a step to the log. Its result is not the one in the history, so the test may change it.
func (r *run[R]) commit(s step) (result R, err error) {
	s.position, s.timestamp, s.version = r.latest.step.position+1, r.timestamp(), r.version
	if err := r.stepFirst(s); err != nil {
		return result, err
	}
	for index := 1; index < len(r.replicas); index++ {
		other := r.replicas[index]
		got, err := other.record(s)
		if err != nil {
			return result, err
		}
		if diff := r.release.diffRecords(r.latest, got); diff != "" {
			return result, difference(s, replicaName(0), other.name, diff, stepCauses)
		}
		if index == 1 {
			result = got.result
		}
		if s.position%restoreEvery(index) == 0 {
			if err := r.replace(index, got); err != nil {
				return result, err
			}
		}
	}
	if r.old == nil {
		return result, nil
	}
	old, err := r.old.record(s)
	if err != nil {
		return result, err
	}
	return result, r.compareReleases(r.old.release, old)
}

// stepFirst has the first replica carry out a step in the middle of a snapshot, as happens during an upload.
func (r *run[R]) stepFirst(s step) (err error) {
	first, made := r.replicas[0], record[R]{step: s}
	write := first.freeze()
	made.result, err = first.carryOut(s)
	late, writeErr := write()
	if err = errors.Join(err, writeErr); err != nil {
		return s.annotate(err)
	}
	if diff := r.release.diffSnapshots(r.latest.view.snapshot, late); diff != "" {
		return difference(s, "a snapshot that was taken and written before this step",
			"one that was taken before this step, and written after it", diff, freezeCauses)
	}
	if made.view, err = first.look(s.position); err != nil {
		return s.annotate(err)
	}
	r.latest, r.history = made, append(r.history, made)
	return nil
}

// replace puts a fresh state in a replica's place, which it restores from that replica's own snapshot.
func (r *run[R]) replace(index int, own record[R]) error {
	used := r.replicas[index]
	fresh, err := r.release.open(used.name, own.view)
	if err != nil {
		return own.step.annotate(err)
	}
	r.replicas[index] = fresh
	if err := used.close(); err != nil {
		return own.step.annotate(err)
	}
	return r.compareState(fresh, r.latest, restoreCauses)
}

// compareState compares a replica, as it is now, with what the first one was after a step.
func (r *run[R]) compareState(other *replica[R], want record[R], causes string) error {
	got, err := other.look(want.step.position)
	if err != nil {
		return want.step.annotate(err)
	}
	if diff := other.release.diffViews(want.view, got); diff != "" {
		first := replicaName(0)
		if other.release != r.release {
			first = oldName
		}
		return difference(want.step, first, other.name, diff, causes)
	}
	return nil
}

func (r *run[R]) close() (err error) {
	for _, each := range r.replicas {
		err = errors.Join(err, each.close())
	}
	r.replicas = nil
	return errors.Join(err, r.dropOld())
}
