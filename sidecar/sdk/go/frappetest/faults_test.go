// Each fault that the kit must catch.

package frappetest

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	frappe "frappe.dev/sdk"
)

func TestItCatchesAWallClockInAnyUnit(t *testing.T) {
	for _, layout := range []string{time.RFC3339Nano, time.TimeOnly, time.Kitchen, time.DateOnly, "2006"} {
		fresh := writing(func(*diary, frappe.Entry) string { return time.Now().Format(layout) })
		wantFailure(t, executing(fresh, Options{}, "stamp"),
			"position 1 (the command `stamp`", "The snapshots differ", "reads a clock")
	}
}

func TestItCatchesAWallClockInWholeSecondsAtThatVeryStep(t *testing.T) {
	fresh := writing(func(*diary, frappe.Entry) string { return fmt.Sprint(time.Now().Unix()) })
	wantFailure(t, executing(fresh, Options{Replays: -1}, "stamp"), "position 1", "reads a clock")
}

func TestItCatchesAWallClockThatIsOnlyComparedWithADeadline(t *testing.T) {
	fresh := writing(func(_ *diary, entry frappe.Entry) string {
		return fmt.Sprint(time.Now().After(entry.Timestamp.Add(time.Hour)))
	})
	wantFailure(t, executing(fresh, Options{}, "expired?"), "position 1", "replays the log", "reads a clock")
}

func TestItCatchesARandomNumber(t *testing.T) {
	fresh := writing(func(_ *diary, entry frappe.Entry) string {
		if string(entry.Command) == "draw" {
			return rand.Text()
		}
		return ""
	})
	wantFailure(t, executing(fresh, Options{}, "a", "b", "draw", "c"),
		"position 3 (the command `draw`", "The snapshots differ", "a random number")
}

// Three replicas alone would miss this two times out of three.
func TestItCatchesTheOrderOfAMapWithOnlyTwoKeys(t *testing.T) {
	fresh := writing(func(*diary, frappe.Entry) string {
		return slices.Collect(maps.Keys(map[string]bool{"a": true, "b": true}))[0]
	})
	for range 100 {
		wantFailure(t, executing(fresh, Options{}, "pick"), "position 1", "the order of a map")
	}
}

func TestItCatchesAFieldThatTheSnapshotLacksOnceACommandUsesIt(t *testing.T) {
	fresh := writing(func(d *diary, _ frappe.Entry) string {
		d.forgotten++
		return fmt.Sprint(d.forgotten)
	})
	wantFailure(t, executing(fresh, Options{}, "a", "b"),
		"position 2 (the command `b`", "restored after every step", "the snapshot lacks a field")
}

func counting() *diary {
	return &diary{write: func(d *diary, _ frappe.Entry) string { d.forgotten++; return "" }}
}

func TestItCatchesAFieldThatTheSnapshotLacksOnceAReadUsesIt(t *testing.T) {
	wantFailure(t, func(t testing.TB) {
		group := New(t, counting, Options{})
		group.Execute([]byte("a"))
		Read(group, func(d *diary) int { return d.forgotten })
	}, "position 1", "The answers to a read differ", "the snapshot lacks a field")
}

type hashed struct{ *diary }

func (h hashed) StateHash() []byte { return fmt.Append(nil, h.forgotten) }

type timed struct{ *diary }

func (t timed) NextDeadline() time.Time { return logStart.AddDate(0, 0, t.forgotten) }
func (timed) Tick(frappe.Tick) error    { return nil }

func TestItCatchesAFieldThatTheSnapshotLacksAtOnceIfTheHashOrTheDeadlineUsesIt(t *testing.T) {
	wantFailure(t, executing(func() hashed { return hashed{counting()} }, Options{}, "a"),
		"position 1", "The hashes differ:\n  - \"1\"\n  + \"0\"", "unexported")
	wantFailure(t, executing(func() timed { return timed{counting()} }, Options{}, "a"),
		"position 1", "The next deadlines differ", "unexported")
}

// A ticket's result is random, and its state is not.
type ticket struct{ *diary }

func (ticket) Apply(frappe.Entry) (struct{ id string }, error) {
	return struct{ id string }{rand.Text()}, nil
}

func TestItCatchesResultsThatDifferInEqualStates(t *testing.T) {
	wantFailure(t, executing(func() ticket { return ticket{newDiary()} }, Options{}, "a"),
		"position 1", "The results differ", "id:")
}

type unfrozen struct{ *diary }

func (u unfrozen) Snapshot() (io.WriterTo, error) {
	return frappe.WriteFunc(func(w io.Writer) error { return json.NewEncoder(w).Encode(u.Words) }), nil
}

func TestItCatchesASnapshotThatIsNotFrozen(t *testing.T) {
	wantFailure(t, executing(func() unfrozen { return unfrozen{newDiary()} }, Options{}, "a"),
		"position 1", "Snapshot does not copy")
}

type clinging struct{ *diary }

func (c clinging) Restore(snapshot *frappe.Snapshot) error {
	kept := c.Words
	err := c.diary.Restore(snapshot)
	c.Words = append(kept, c.Words...)
	return err
}

func TestItCatchesARestoreThatKeepsTheOldState(t *testing.T) {
	wantFailure(t, executing(func() clinging { return clinging{newDiary()} }, Options{}, "a"),
		"Restore keeps a part of the old state")
}

type failing struct{ *diary }

func (failing) Apply(frappe.Entry) (int, error) { return 0, errors.New("no room") }

func TestAnErrorOrAPanicNamesItsCommand(t *testing.T) {
	wantFailure(t, executing(func() failing { return failing{newDiary()} }, Options{}, "a"),
		"position 1 (the command `a`", "Apply failed", "no room")
	fresh := writing(func(_ *diary, entry frappe.Entry) string { return string(entry.Command[1]) })
	wantFailure(t, executing(fresh, Options{}, "ab", "\xff"),
		`position 2 (the command "\xff"`, "Apply panicked", "index out of range", "faults_test.go")
}

func TestATickThatLeavesItsDeadlineDueDoesNotHangTheTest(t *testing.T) {
	wantFailure(t, func(t testing.TB) {
		New(t, func() timed { return timed{newDiary()} }, Options{}).Advance(time.Second)
	}, "still due at position 1000")
}

// A padded state's snapshots end with noise, which Restore does not read.
type padded struct{ *diary }

func (p padded) Snapshot() (io.WriterTo, error) {
	data, err := json.Marshal(p.Words)
	return bytes.NewReader(fmt.Append(data, "\n", rand.Text())), err
}

func TestAnEncodingThatIsNotCanonicalNeedsAnOption(t *testing.T) {
	fresh := func() padded { return padded{newDiary()} }
	same := func(a, b []byte) bool {
		a, _, _ = bytes.Cut(a, []byte("\n"))
		b, _, _ = bytes.Cut(b, []byte("\n"))
		return bytes.Equal(a, b)
	}
	wantFailure(t, executing(fresh, Options{}, "a"), "set the option SameSnapshots or IgnoreSnapshots")
	synctest.Test(t, func(t *testing.T) {
		wantEqual(t, failureOf(t, executing(fresh, Options{IgnoreSnapshots: true}, "a", "b")), "")
		wantEqual(t, failureOf(t, executing(fresh, Options{SameSnapshots: same}, "a", "b")), "")
	})
	random := writing(func(*diary, frappe.Entry) string { return rand.Text() })
	wantFailure(t, executing(func() padded { return padded{random()} }, Options{SameSnapshots: same}, "a"),
		"position 1", "The snapshots differ")
}
