// What a group does with a sound app: its clock, durable states, and its refusal of bad options.

package frappetest

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	frappe "frappe.dev/sdk"
)

// An alarm's words are the times at which it is to ring, as durations since the log's start. A tick replaces
// each that is due with the time at which it rang.
type alarm struct{ *diary }

func (a alarm) NextDeadline() time.Time {
	for _, word := range a.Words {
		if offset, err := time.ParseDuration(word); err == nil {
			return logStart.Add(offset)
		}
	}
	return time.Time{}
}

func (a alarm) Tick(tick frappe.Tick) error {
	index := slices.IndexFunc(a.Words, func(word string) bool { return word[0] != '@' })
	a.Words[index] = fmt.Sprint("@", tick.Timestamp.Sub(logStart))
	return nil
}

func TestAdvanceFiresEachTickAtItsDeadlineAndNeverEarly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group := New(t, func() alarm { return alarm{newDiary()} }, Options{Replicas: 4})
		for index, command := range []string{"1ns", "5s", "1m", "2s", "1h"} {
			wantEqual(t, group.Execute([]byte(command)), index+1)
		}
		group.Advance(time.Minute - time.Nanosecond)
		wantEqual(t, Read(group, alarm.text), "@1µs @5s 1m 2s 1h")
		group.Advance(time.Nanosecond)
		wantEqual(t, Read(group, alarm.text), "@1µs @5s @1m0s @1m0s 1h")
		wantEqual(t, group.Now(), logStart.Add(time.Minute))
		wantEqual(t, group.Cursor(), frappe.Cursor{Epoch: 1, Position: 9})
	})
}

// A stored diary is durable, and counts in open how many are in use.
type stored struct {
	*diary
	cursor frappe.Cursor
	open   *int
	lazy   bool
}

func (*stored) Storage() string                { return "memory" }
func (s *stored) DurableCursor() frappe.Cursor { return s.cursor }
func (s *stored) Close() error                 { *s.open--; return nil }

func (s *stored) Flush(committed frappe.Cursor) error {
	s.cursor = committed
	return nil
}

func (s *stored) Restore(snapshot *frappe.Snapshot) error {
	if s.cursor = (frappe.Cursor{}); snapshot != nil && !s.lazy {
		s.cursor = snapshot.Cursor
	}
	return s.diary.Restore(snapshot)
}

func TestADurableStateIsFlushedAndClosedAndMustStoreItsCursor(t *testing.T) {
	open := 0
	like := func(model stored) func() *stored {
		return func() *stored { open++; return &stored{newDiary(), model.cursor, &open, model.lazy} }
	}
	synctest.Test(t, func(t *testing.T) {
		group := New(t, like(stored{}), Options{})
		group.Execute([]byte("a"))
		group = Upgrade(group, like(stored{}), Options{})
		group.Execute([]byte("b"))
		wantEqual(t, Read(group, (*stored).DurableCursor), group.Cursor())
	})
	wantFailure(t, executing(like(stored{lazy: true}), Options{}, "a"),
		"Restore failed", "must store the cursor")
	wantFailure(t, executing(like(stored{cursor: cursorAt(7)}), Options{}), "storage of its own")
	wantEqual(t, open, 0)
}

func TestOutsideABubbleItNeedsTheOptionRealClock(t *testing.T) {
	if failure := failureOf(t, executing(newDiary, Options{})); !strings.Contains(failure, "synctest.Test") {
		t.Fatalf("it failed with %q", failure)
	}
	wantEqual(t, New(t, newDiary, Options{RealClock: true}).Execute([]byte("a")), 1)
}

func TestBadOptionsAndCallsAreRefused(t *testing.T) {
	for part, options := range map[string]Options{
		"Replicas must be at least 2":              {Replicas: 1},
		"Replays must be at least -1":              {Replays: -2},
		"OldestVersion is 2, above Version 1":      {OldestVersion: 2},
		"StartVersion is 1, below OldestVersion 2": {StartVersion: 1, OldestVersion: 2, Version: 2},
		"cannot rise to 3":                         {StartVersion: 3, Version: 2},
	} {
		wantFailure(t, executing(newDiary, options), part)
	}
	wantFailure(t, executing(newDiary, Options{}, strings.Repeat("x", frappe.MaxCommandBytes+1)), "may have")
	wantFailure(t, func(t testing.TB) { New(t, newDiary, Options{}).Advance(-1) }, "cannot go back")
	wantFailure(t, func(t testing.TB) { New(t, newDiary, Options{}).Raise(1) }, "can only rise")
}
