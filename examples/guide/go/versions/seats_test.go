package main

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	frappe "frappe.dev/sdk"
	"frappe.dev/sdk/frappetest"
)

func expect[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestTheChangesWaitForVersion2(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group := frappetest.New(t, newSeats, frappetest.Options{Version: 2, StartVersion: 1})
		expect(t, group.Execute([]byte("12 60")), "held")
		expect(t, group.Execute([]byte("999 60")), "held")
		expect(t, group.Execute([]byte("release 12")), "malformed")

		group.Raise(2)
		expect(t, frappetest.Read(group, (*Seats).Count), 1)
		expect(t, group.Execute([]byte("999 60")), "no such seat")
		expect(t, group.Execute([]byte("release 12")), "released")
		expect(t, frappetest.Read(group, (*Seats).Count), 0)
	})
}

// oldSeats is version 1: the Apply of that release, and no migration. Its other methods have not changed.
type oldSeats struct{ *Seats }

func (oldSeats) Migrations() map[uint64]func(frappe.Migration) error { return nil }

func (s oldSeats) Apply(entry frappe.Entry) (string, error) {
	var seat, seconds uint16
	if _, err := fmt.Sscanf(string(entry.Command), "%d %d\n", &seat, &seconds); err != nil {
		return "malformed", nil
	}
	if _, taken := s.heldUntil[seat]; taken {
		return "taken", nil
	}
	s.heldUntil[seat] = entry.Timestamp.Add(time.Duration(seconds) * time.Second)
	return "held", nil
}

func TestTheNewReleaseAgreesWithTheOldUntilTheVersionRises(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old := frappetest.New(t, func() oldSeats { return oldSeats{newSeats()} }, frappetest.Options{})
		expect(t, old.Execute([]byte("12 3600")), "held")
		expect(t, old.Execute([]byte("999 60")), "held")

		group := frappetest.Upgrade(old, newSeats, frappetest.Options{Version: 2})
		group.Advance(time.Minute)
		expect(t, group.Execute([]byte("0 60")), "held")
		expect(t, group.Execute([]byte("release 12")), "malformed")

		group.Raise(2)
		expect(t, frappetest.Read(group, (*Seats).Count), 1)
	})
}
