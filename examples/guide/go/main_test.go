package main

import (
	"testing"
	"testing/synctest"
	"time"

	"frappe.dev/sdk/frappetest"
)

func newSeats() *Seats { return &Seats{heldUntil: map[uint16]time.Time{}} }

func TestASeatIsTakenUntilItsHoldRunsOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group := frappetest.New(t, newSeats, frappetest.Options{})
		expect := func(command, want string) {
			t.Helper()
			if got := group.Execute([]byte(command)); got != want {
				t.Fatalf("%q got %q, want %q", command, got, want)
			}
		}
		expect("12 60", "held")
		expect("13 3600", "held")
		expect("twelve", "malformed")
		group.Advance(59 * time.Second)
		expect("12 60", "taken")

		group.Advance(time.Second)
		if held := frappetest.Read(group, func(s *Seats) int { return len(s.heldUntil) }); held != 1 {
			t.Fatalf("%d seats are held", held)
		}
		expect("12 60", "held")
	})
}
