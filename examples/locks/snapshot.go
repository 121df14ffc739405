// The snapshot's format: lines of JSON, with a header, then each lock, then each settled request.

package main

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"

	frappe "frappe.dev/sdk"
)

const snapshotFormat = 1

type header struct {
	Format    int              `json:"format"`
	Epoch     uint64           `json:"epoch"`
	Grants    uint64           `json:"grants"`
	Digest    uint64           `json:"digest"`
	Sequences map[string]int64 `json:"sequences"`
	Locks     int              `json:"locks"`
	Settled   int              `json:"settled"`
}

// Snapshot copies what can still change. It shares the settled requests, which are most of the state.
func (s *State) Snapshot() (io.WriterTo, error) {
	values := []any{header{
		Format:    snapshotFormat,
		Epoch:     s.epoch,
		Grants:    s.grants,
		Digest:    s.digest,
		Sequences: maps.Clone(s.sequences),
		Locks:     len(s.due),
		Settled:   len(s.settled),
	}}
	for _, lock := range s.due {
		frozen := *lock
		frozen.Waiters = nil
		for _, waiter := range lock.Waiters {
			frozen.Waiters = append(frozen.Waiters, new(*waiter))
		}
		values = append(values, frozen)
	}
	settled := s.settled
	return frappe.WriteFunc(func(w io.Writer) error {
		for _, request := range settled {
			values = append(values, request)
		}
		encoder := json.NewEncoder(w)
		for _, value := range values {
			if err := encoder.Encode(value); err != nil {
				return err
			}
		}
		return nil
	}), nil
}

func (s *State) Restore(snapshot *frappe.Snapshot) error {
	// The snapshot may skip over the outcome that a client here waits for.
	s.watchers.NotifyAll()
	if *s = *NewState(s.watchers); snapshot == nil {
		return nil
	}
	decoder := json.NewDecoder(snapshot)
	h := header{Sequences: s.sequences}
	if err := decoder.Decode(&h); err != nil {
		return err
	}
	if h.Format != snapshotFormat {
		return fmt.Errorf("the snapshot has format %d, and this release reads %d", h.Format, snapshotFormat)
	}
	s.epoch, s.grants, s.digest = h.Epoch, h.Grants, h.Digest
	for range h.Locks {
		lock := &Lock{}
		if err := decoder.Decode(lock); err != nil {
			return err
		}
		s.insert(lock)
		for _, waiter := range lock.Waiters {
			s.requests[waiter.Command.Request] = waiter
		}
	}
	for range h.Settled {
		request := &Request{}
		if err := decoder.Decode(request); err != nil {
			return err
		}
		s.requests[request.Command.Request] = request
		s.settled = append(s.settled, request)
	}
	return nil
}
