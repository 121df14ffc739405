// Rises of the version, and upgrades from one release to another.

package frappetest

import (
	"crypto/rand"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"

	frappe "frappe.dev/sdk"
)

// A migrating diary notes its migrations to versions 2 and 4, and the version of each command.
type migrating struct {
	*diary
	noise func() string
}

func newMigrating() migrating {
	write := func(_ *diary, entry frappe.Entry) string { return fmt.Sprint("v", entry.Version) }
	return migrating{&diary{write: write}, func() string { return "" }}
}

func (m migrating) Migrations() map[uint64]func(frappe.Migration) error {
	note := func(migration frappe.Migration) error {
		word := fmt.Sprint("to", migration.Version, "@", migration.Cursor.Position, m.noise())
		m.Words = append(m.Words, word)
		return nil
	}
	return map[uint64]func(frappe.Migration) error{2: note, 4: note}
}

func TestANewGroupRunsAllMigrationsAtOnePosition(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group := New(t, newMigrating, Options{Version: 5, OldestVersion: 5})
		group.Execute(nil)
		wantEqual(t, Read(group, migrating.text), "to2@1 to4@1 v5")
	})
}

func TestARiseTakesAPositionOnlyIfItHasAMigration(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group := New(t, newMigrating, Options{Version: 4, StartVersion: 1})
		for version := uint64(2); version <= 4; version++ {
			group.Execute(nil)
			group.Raise(version)
			wantEqual(t, group.Version(), version)
		}
		wantEqual(t, Read(group, migrating.text), "v1 to2@2 v2 v3 to4@5")
	})
}

func TestItCatchesAMigrationThatIsRandomOrAboveTheAppsVersion(t *testing.T) {
	random := func() migrating { return migrating{newDiary(), rand.Text} }
	wantFailure(t, executing(random, Options{Version: 4}),
		"position 1 (the migration from version 1 to 4)", "a random number")
	wantFailure(t, executing(newMigrating, Options{Version: 3}), "migration to version 4, but Version is 3")
}

// shoutingFrom is a release that writes in capitals from this version on.
func shoutingFrom(version uint64) func() *diary {
	return writing(func(_ *diary, entry frappe.Entry) string {
		if entry.Version >= version {
			return strings.ToUpper(string(entry.Command))
		}
		return string(entry.Command)
	})
}

func TestAChangeThatWaitsForItsVersionPassesAndItsOldCodeCanBeDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group := New(t, newDiary, Options{})
		group.Execute([]byte("a"))
		group = Upgrade(group, shoutingFrom(2), Options{Version: 2})
		group.Execute([]byte("b"))
		group.Raise(2)
		group.Execute([]byte("c"))
		group = Upgrade(group, shoutingFrom(1), Options{Version: 2, OldestVersion: 2})
		group.Execute([]byte("d"))
		wantEqual(t, Read(group, (*diary).text), "a b C D")
	})
}

// rollingOut returns a test that executes one command before an upgrade, and one before the rise.
func rollingOut[S frappe.StateMachine[int]](fresh func() S, before, during string) func(testing.TB) {
	return func(t testing.TB) {
		old := New(t, newDiary, Options{})
		old.Execute([]byte(before))
		Upgrade(old, fresh, Options{Version: 2}).Execute([]byte(during))
	}
}

func TestItCatchesAChangeThatDoesNotWaitForItsVersion(t *testing.T) {
	wantFailure(t, rollingOut(shoutingFrom(1), "a", "2"), "position 1 (the command `a`", "the old behaviour")
	wantFailure(t, rollingOut(shoutingFrom(1), "1", "b"), "position 2 (the command `b`", "the old behaviour")
}

// A reformatted diary reads both formats, and writes only its own.
type reformatted struct{ *diary }

func (r reformatted) Snapshot() (io.WriterTo, error) { return strings.NewReader("2:" + r.text()), nil }

func (r reformatted) Restore(snapshot *frappe.Snapshot) error {
	if snapshot == nil {
		return r.diary.Restore(nil)
	}
	data, err := io.ReadAll(snapshot)
	if text, isNew := strings.CutPrefix(string(data), "2:"); isNew || err != nil {
		r.Words = strings.Fields(text)
		return err
	}
	return r.diary.Restore(&frappe.Snapshot{Reader: strings.NewReader(string(data))})
}

func TestItCatchesASnapshotThatTheOldReleaseCannotReadDuringARollout(t *testing.T) {
	wantFailure(t, rollingOut(func() reformatted { return reformatted{newDiary()} }, "a", "b"),
		"Restore failed in the old release, restored from the new one's snapshot")
}

func TestAnUpgradeNeedsAReleaseThatAppliesTheGroupsVersion(t *testing.T) {
	wantFailure(t, func(t testing.TB) { Upgrade(New(t, newDiary, Options{Version: 2}), newDiary, Options{}) },
		"the group is at version 2, and the new release applies only 1 through 1")
	wantFailure(t, func(t testing.TB) {
		Upgrade(New(t, newDiary, Options{}), newDiary, Options{Version: 2, OldestVersion: 2})
	}, "applies only 2 through 2")
	wantFailure(t, func(t testing.TB) {
		old := New(t, newDiary, Options{})
		Upgrade(old, newDiary, Options{})
		old.Execute(nil)
	}, "the one that Upgrade returned")
}
