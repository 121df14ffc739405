// The three kinds of read. Each runs its query on the caller's goroutine, under the state's read lock.

package frappe

import (
	"context"
	"sync"
	"time"
)

// Read runs query once, on a committed state that includes every command committed before this call.
//
// Queries run beside each other, and hold up the log. So a query must be short, must not change the state or
// wait for the replica, and must copy what it keeps.
func (r *Replica[S, R]) Read(ctx context.Context, query func(state S)) error {
	number, admitted := r.reads.add()
	r.outbox.wake()
	if err := r.await(ctx, admitted, time.After(r.options.Timeout)); err != nil && r.reads.withdraw(number) {
		return err
	}
	defer r.stateLock.RUnlock()
	query(r.state)
	return nil
}

// ReadLocal runs query on this member's state as it is, which may be stale or speculative. It needs no
// quorum, and waits only while the state is being restored.
func (r *Replica[S, R]) ReadLocal(ctx context.Context, query func(state S)) error {
	return r.readWhen(ctx, func() bool { return true }, query)
}

// ReadAfter runs query once this member is ready, and its state holds all that was committed through the
// cursor. It asks no other member. Under [Options.Speculative] the state may hold speculative entries too.
func (r *Replica[S, R]) ReadAfter(ctx context.Context, cursor Cursor, query func(state S)) error {
	reached := func() bool { return r.IsReady() && r.machine.committed.Compare(cursor) >= 0 }
	return r.readWhen(ctx, reached, query)
}

func (r *Replica[S, R]) readWhen(ctx context.Context, condition func() bool, query func(S)) error {
	try := func() bool {
		r.stateLock.RLock()
		defer r.stateLock.RUnlock()
		if r.Err() != nil || r.void || !condition() {
			return false
		}
		query(r.state)
		return true
	}
	if try() {
		return nil
	}
	timeout := time.After(r.options.Timeout)
	for changed := r.view.changed(); !try(); changed = r.view.changed() {
		if err := r.await(ctx, changed, timeout); err != nil {
			return err
		}
	}
	return nil
}

// reads holds the linearizable reads that wait for the sidecar.
type reads struct {
	mutex   sync.Mutex
	waiting map[uint64]chan struct{}
	// The highest number that was given out, and that was sent on this stream.
	last, sent uint64
}

func (r *reads) add() (number uint64, admitted <-chan struct{}) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if r.waiting == nil {
		r.waiting = map[uint64]chan struct{}{}
	}
	r.last++
	r.waiting[r.last] = make(chan struct{})
	return r.last, r.waiting[r.last]
}

// withdraw returns false if it is too late, because the read was admitted and now holds the lock.
func (r *reads) withdraw(number uint64) bool {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	_, waiting := r.waiting[number]
	delete(r.waiting, number)
	return waiting
}

// admit takes the read lock for each read through this number, and the reader unlocks it. So the reader sees
// the state as it is at this step. If it took the lock itself, a speculative entry could get in first.
func (r *reads) admit(through uint64, stateLock *sync.RWMutex) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	for number, admitted := range r.waiting {
		if number <= through {
			stateLock.RLock()
			close(admitted)
			delete(r.waiting, number)
		}
	}
}

func (r *reads) rewind() {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.sent = 0
}

// unsent returns the number for the next request to ask for, or 0.
func (r *reads) unsent() uint64 {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if r.sent == r.last || len(r.waiting) == 0 {
		return 0
	}
	r.sent = r.last
	return r.last
}
