// Locks: their holders, their queues, and the order in which they fall due.

package main

import (
	"container/heap"
	"fmt"
	"net/http"
	"slices"
	"time"
)

// A Lock is in the state only while it is held.
type Lock struct {
	Name    string    `json:"name"`
	Owner   string    `json:"owner,omitzero"`
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
	// Waiters get the lock in this order.
	Waiters []*Request `json:"waiters,omitempty"`

	// deadline is when the lock expires or a waiter gives up, and index is its place in the heap.
	deadline time.Time
	index    int
}

func (l *Lock) granted() Reply {
	return Reply{http.StatusOK, object{"token": l.Token, "expires": l.Expires}}
}

func (l *Lock) setDeadline() {
	l.deadline = l.Expires
	for _, waiter := range l.Waiters {
		if waiter.GiveUp.Before(l.deadline) {
			l.deadline = waiter.GiveUp
		}
	}
}

// Lock describes a lock.
func (s *State) Lock(name string) Reply {
	lock := s.locks[name]
	if lock == nil {
		return Reply{http.StatusOK, object{"held": false}}
	}
	return Reply{http.StatusOK, object{
		"held": true, "owner": lock.Owner, "token": lock.Token, "expires": lock.Expires,
		"waiters": len(lock.Waiters),
	}}
}

func (s *State) heldBy(name, token string) *Lock {
	if lock := s.locks[name]; lock != nil && lock.Token == token {
		return lock
	}
	return nil
}

func (s *State) acquire(command Command, now time.Time) Reply {
	request := &Request{Command: command, GiveUp: now.Add(millis(command.WaitMillis))}
	lock := s.locks[command.Name]
	switch {
	case lock == nil && len(s.locks) >= maxLocks:
		return failure(http.StatusTooManyRequests, "too many locks are held")
	case lock == nil:
		lock = &Lock{Name: command.Name}
		s.grant(lock, request, now)
		s.insert(lock)
	case len(lock.Waiters) >= maxWaiters:
		return failure(http.StatusTooManyRequests, "too many requests wait for this lock")
	default:
		s.requests[command.Request] = request
		lock.Waiters = append(lock.Waiters, request)
		s.update(lock, now)
	}
	return s.Outcome(command.Request)
}

// renew never shortens a hold, so a retry that arrives late cannot undo a later renewal.
func (s *State) renew(command Command, now time.Time) Reply {
	lock := s.heldBy(command.Name, command.Token)
	if lock == nil {
		return failure(http.StatusConflict, "this token no longer holds the lock")
	}
	if expires := now.Add(millis(command.TTLMillis)); expires.After(lock.Expires) {
		lock.Expires = expires
		s.update(lock, now)
	}
	return lock.granted()
}

// release succeeds also if the token no longer holds the lock, so that a retry does.
func (s *State) release(command Command, now time.Time) Reply {
	lock := s.heldBy(command.Name, command.Token)
	if lock != nil {
		lock.Expires = now
		s.update(lock, now)
	}
	return Reply{http.StatusOK, object{"released": lock != nil}}
}

// grant makes tokens of a fixed width, so that they can be compared as strings.
func (s *State) grant(lock *Lock, request *Request, now time.Time) {
	s.grants++
	request.Token = fmt.Sprintf("%016x-%016x", s.epoch, s.grants)
	lock.Owner, lock.Token = request.Command.Owner, request.Token
	lock.Expires = now.Add(millis(request.Command.TTLMillis))
	s.settle(request, now)
}

func (s *State) insert(lock *Lock) {
	s.locks[lock.Name] = lock
	lock.setDeadline()
	heap.Push(&s.due, lock)
}

// update refuses the waiters whose time is up. Then, if the hold is over, it hands the lock on or frees it.
func (s *State) update(lock *Lock, now time.Time) {
	var waiting []*Request
	for _, waiter := range lock.Waiters {
		if waiter.GiveUp.After(now) {
			waiting = append(waiting, waiter)
		} else {
			s.settle(waiter, now)
		}
	}
	lock.Waiters = waiting
	s.record(lock.Name, lock.Expires.UnixMicro(), len(lock.Waiters))

	if !lock.Expires.After(now) {
		if len(lock.Waiters) == 0 {
			delete(s.locks, lock.Name)
			heap.Remove(&s.due, lock.index)
			return
		}
		s.grant(lock, lock.Waiters[0], now)
		lock.Waiters = slices.Delete(lock.Waiters, 0, 1)
	}
	lock.setDeadline()
	heap.Fix(&s.due, lock.index)
}

// A lockHeap has the earliest deadline first. Names break ties, because a member that loaded a snapshot built
// its heap in another order, and must still grant in the same one.
type lockHeap []*Lock

func (h lockHeap) Len() int { return len(h) }

func (h lockHeap) Less(i, j int) bool {
	if order := h[i].deadline.Compare(h[j].deadline); order != 0 {
		return order < 0
	}
	return h[i].Name < h[j].Name
}

func (h lockHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *lockHeap) Push(value any) {
	lock := value.(*Lock)
	lock.index = len(*h)
	*h = append(*h, lock)
}

func (h *lockHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = slices.Delete(*h, len(*h)-1, len(*h))
	return last
}
