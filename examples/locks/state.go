// The replicated state: it applies commands, and remembers requests so that a retry does nothing twice.

package main

import (
	"encoding/json"
	"fmt"
	"hash/crc64"
	"net/http"
	"time"

	frappe "frappe.dev/sdk"
)

// The limits bound every member's memory. They are part of Apply, so all members must have the same ones.
const (
	rememberFor  = 5 * time.Minute
	maxRequests  = 500_000
	maxLocks     = 100_000
	maxSequences = 100_000
	maxWaiters   = 1000
)

var crcTable = crc64.MakeTable(crc64.ECMA)

// A Request is an acquire or a next that was taken. It no longer changes once it is settled.
type Request struct {
	Command Command `json:"command"`
	// GiveUp is when an acquire stops waiting for its lock.
	GiveUp time.Time `json:"give_up,omitzero"`
	// Settled is when it got its outcome, and zero while it waits.
	Settled time.Time `json:"settled,omitzero"`
	// Token is that of an acquire's grant, and First is the first number that a next drew.
	Token string `json:"token,omitzero"`
	First int64  `json:"first,omitzero"`
}

// State takes its time only from the log, so every member expires the same locks at the same place.
type State struct {
	locks     map[string]*Lock
	due       lockHeap
	sequences map[string]int64
	requests  map[string]*Request
	// settled holds the requests that have an outcome, oldest first.
	settled []*Request
	// epoch is that of the last command. It keeps tokens growing when a restore takes grants back.
	epoch uint64
	// grants counts the grants of all locks, so a free lock needs no record for its tokens to grow.
	grants uint64
	// digest sums up every change so far, which is far cheaper than hashing the whole state.
	digest uint64
	// watchers belongs to this member, and is not replicated.
	watchers *Watchers
}

func NewState(watchers *Watchers) *State {
	return &State{
		locks:     map[string]*Lock{},
		sequences: map[string]int64{},
		requests:  map[string]*Request{},
		watchers:  watchers,
	}
}

func (s *State) Apply(entry frappe.Entry) (Reply, error) {
	s.epoch = entry.Cursor.Epoch
	// A tick may be late, and a command must not find a lock that has expired.
	now := entry.Timestamp
	s.advance(now)

	// The server has checked its own commands, but anyone who reaches a sidecar can propose.
	var command Command
	err := json.Unmarshal(entry.Command, &command)
	if err == nil {
		err = command.check()
	}
	if err != nil {
		return failure(http.StatusBadRequest, err.Error()), nil
	}

	if earlier := s.requests[command.Request]; earlier != nil {
		if earlier.Command != command {
			return failure(http.StatusUnprocessableEntity, "this id was used for a different request"), nil
		}
		return s.Outcome(command.Request), nil
	}
	switch {
	case command.Op == "renew":
		return s.renew(command, now), nil
	case command.Op == "release":
		return s.release(command, now), nil
	case len(s.requests) >= maxRequests:
		return failure(http.StatusTooManyRequests, "too many recent requests; try again later"), nil
	case command.Op == "acquire":
		return s.acquire(command, now), nil
	default:
		return s.next(command, now), nil
	}
}

// Outcome returns what became of a request. Its status is 202 while the request waits for a lock.
func (s *State) Outcome(id string) Reply {
	request := s.requests[id]
	switch {
	case request == nil:
		return failure(http.StatusServiceUnavailable, "the state was replaced; send the request again")
	case request.Settled.IsZero():
		return Reply{Status: http.StatusAccepted}
	case request.Command.Op == "next":
		last := request.First + request.Command.Count - 1
		return Reply{http.StatusOK, object{"first": request.First, "last": last}}
	case request.Token == "":
		return failure(http.StatusConflict, "the lock is held")
	}
	if lock := s.heldBy(request.Command.Name, request.Token); lock != nil {
		return lock.granted()
	}
	return failure(http.StatusConflict, "this request got the lock, but no longer holds it")
}

func (s *State) next(command Command, now time.Time) Reply {
	last, exists := s.sequences[command.Name]
	if !exists && len(s.sequences) >= maxSequences {
		return failure(http.StatusTooManyRequests, "there are too many sequences")
	}
	// Past this, a JavaScript client would round its numbers.
	if last+command.Count >= 1<<53 {
		return failure(http.StatusConflict, "the sequence is used up")
	}
	s.sequences[command.Name] = last + command.Count
	s.settle(&Request{Command: command, First: last + 1}, now)
	return s.Outcome(command.Request)
}

// Sequence describes a sequence. One that was never used is at 0.
func (s *State) Sequence(name string) Reply {
	return Reply{http.StatusOK, object{"last": s.sequences[name]}}
}

func (s *State) settle(request *Request, now time.Time) {
	request.Settled = now
	s.requests[request.Command.Request] = request
	s.settled = append(s.settled, request)
	s.record(request.Command.Request, request.Token, request.First, now.UnixMicro())
	s.watchers.Notify(request.Command.Request)
}

func (s *State) record(change ...any) {
	s.digest = crc64.Update(s.digest, crcTable, fmt.Appendln(nil, change...))
}

func (s *State) StateHash() []byte {
	return fmt.Appendf(nil, "%x %d %d %d", s.digest, len(s.locks), len(s.sequences), len(s.requests))
}

// NextDeadline leaves out the forgetting of requests. That can wait for the next command, so an idle group
// writes nothing.
func (s *State) NextDeadline() time.Time {
	if len(s.due) == 0 {
		return time.Time{}
	}
	return s.due[0].deadline
}

func (s *State) Tick(tick frappe.Tick) error {
	s.advance(tick.Timestamp)
	return nil
}

func (s *State) advance(now time.Time) {
	for len(s.due) > 0 && !s.due[0].deadline.After(now) {
		s.update(s.due[0], now)
	}
	for len(s.settled) > 0 && now.Sub(s.settled[0].Settled) >= rememberFor {
		delete(s.requests, s.settled[0].Command.Request)
		s.settled = s.settled[1:]
	}
}
