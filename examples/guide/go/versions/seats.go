// The state machine, with the three changes that version 2 makes to it.

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"time"

	frappe "frappe.dev/sdk"
)

// The hall's seats are numbered from 1. Version 1 forgot to check that a seat exists.
const lastSeat = 500

func exists(seat uint16) bool { return 1 <= seat && seat <= lastSeat }

type Seats struct{ heldUntil map[uint16]time.Time }

func newSeats() *Seats { return &Seats{heldUntil: map[uint16]time.Time{}} }

func (s *Seats) Apply(entry frappe.Entry) (string, error) {
	var seat, seconds uint16
	// A new command. In an entry of version 1 it stays as malformed as the old release finds it.
	if _, err := fmt.Sscanf(string(entry.Command), "release %d\n", &seat); err == nil && entry.Version >= 2 {
		delete(s.heldUntil, seat)
		return "released", nil
	}
	if _, err := fmt.Sscanf(string(entry.Command), "%d %d\n", &seat, &seconds); err != nil {
		return "malformed", nil
	}
	// A fix. Entries of version 1 keep the bug, so that a replay builds the state that the others have.
	if entry.Version >= 2 && !exists(seat) {
		return "no such seat", nil
	}
	if _, taken := s.heldUntil[seat]; taken {
		return "taken", nil
	}
	s.heldUntil[seat] = entry.Timestamp.Add(time.Duration(seconds) * time.Second)
	return "held", nil
}

// Migrations has one that clears up after the bug, at the place in the log where version 2 begins.
func (s *Seats) Migrations() map[uint64]func(frappe.Migration) error {
	return map[uint64]func(frappe.Migration) error{
		2: func(frappe.Migration) error {
			maps.DeleteFunc(s.heldUntil, func(seat uint16, _ time.Time) bool { return !exists(seat) })
			return nil
		},
	}
}

func (s *Seats) Count() int { return len(s.heldUntil) }

func (s *Seats) Snapshot() (io.WriterTo, error) {
	data, err := json.Marshal(s.heldUntil)
	return bytes.NewReader(data), err
}

func (s *Seats) Restore(snapshot *frappe.Snapshot) error {
	clear(s.heldUntil)
	if snapshot == nil {
		return nil
	}
	return json.NewDecoder(snapshot).Decode(&s.heldUntil)
}

func (s *Seats) NextDeadline() (earliest time.Time) {
	for _, until := range s.heldUntil {
		if earliest.IsZero() || until.Before(earliest) {
			earliest = until
		}
	}
	return earliest
}

func (s *Seats) Tick(tick frappe.Tick) error {
	maps.DeleteFunc(s.heldUntil, func(_ uint16, until time.Time) bool { return !until.After(tick.Timestamp) })
	return nil
}
