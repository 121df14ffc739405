// Raises the group's version, and checks a new release of the app against the old one.

package frappetest

import (
	"errors"
	"fmt"
)

const (
	oldName = "the old release"
	newName = "the new release"
)

func (r *run[R]) raise(version uint64) error {
	switch {
	case version <= r.version:
		return fmt.Errorf("the version can only rise, and so not from %d to %d; see the option StartVersion",
			r.version, version)
	case version > r.release.Version:
		return fmt.Errorf("the version cannot rise to %d, because the option Version is %d",
			version, r.release.Version)
	}
	if r.old != nil && r.old.release.Version < version {
		if err := r.dropOld(); err != nil {
			return err
		}
	}
	// As in a real group, a rise takes a position only if it has a migration.
	if len(r.replicas[0].migrations(r.version, version)) > 0 {
		if _, err := r.commit(step{kind: migrationStep, risesTo: version}); err != nil {
			return err
		}
	}
	r.version = version
	return nil
}

func (r *run[R]) dropOld() error {
	old := r.old
	if r.old = nil; old == nil {
		return nil
	}
	return old.close()
}

// upgrade has the next release write the history again, and keeps the first replica as the old one.
func (r *run[R]) upgrade(next *release[R]) error {
	if r.version < next.OldestVersion || r.version > next.Version {
		return fmt.Errorf("the group is at version %d, and the new release applies only %d through %d",
			r.version, next.OldestVersion, next.Version)
	}
	old, history := r.replicas[0], r.history
	r.replicas = r.replicas[1:]
	err := r.close()
	old.name, r.old, r.release = oldName, old, next
	if err != nil {
		return err
	}
	// The new release starts from a snapshot that is past the versions which it has dropped.
	for len(history) > 0 && history[0].step.version < next.OldestVersion {
		r.origin, history = history[0], history[1:]
	}
	if err := r.openFirst(); err != nil {
		return err
	}
	for _, before := range history {
		if err := r.stepFirst(before.step); err != nil {
			return err
		}
		if err := r.compareReleases(old.release, before); err != nil {
			return err
		}
	}
	return r.openOthers()
}

// compareReleases compares the latest record with the old release's. The two may encode a state differently,
// so each snapshot is compared only after the other release has loaded it and written it again.
func (r *run[R]) compareReleases(oldRelease *release[R], old record[R]) error {
	withoutBytes := r.latest
	withoutBytes.view.snapshot = old.view.snapshot
	if diff := r.release.diffRecords(old, withoutBytes); diff != "" {
		return difference(old.step, oldName, newName, diff, releaseCauses)
	}
	if err := r.load(r.release, newName+", restored from the old one's snapshot", old, r.latest); err != nil {
		return err
	}
	return r.load(oldRelease, oldName+", restored from the new one's snapshot", r.latest, old)
}

func (r *run[R]) load(into *release[R], name string, from, want record[R]) error {
	loaded, err := into.open(name, from.view)
	if err != nil {
		return fmt.Errorf("%w\nDuring a rollout, a member may get its snapshot from either release.",
			from.step.annotate(err))
	}
	return errors.Join(r.compareState(loaded, want, releaseCauses), loaded.close())
}
