// The app's own commands, from their submission until the sidecar says what became of them.

package frappe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"frappe.dev/sdk/frappev1"
)

// MaxCommandBytes is the length of the largest command.
const MaxCommandBytes = 2 << 20

const (
	// The sidecar's limit on pending commands, each of which counts for its length and the overhead.
	maxPendingBytes = 16 << 20
	overheadBytes   = 256
	// A request takes no further command at this size, so the largest one still leaves it under 4 MiB.
	fullRequestBytes = 1 << 20
)

// Execute commits a command once, and returns what this member's Apply made of it. After an error,
// [OutcomeOf] says what became of the command. The end of ctx does not withdraw it.
func (r *Replica[S, R]) Execute(ctx context.Context, command []byte) (result R, err error) {
	pending, err := r.Submit(ctx, command)
	if err != nil {
		return result, err
	}
	return pending.Wait(ctx)
}

// Submit is the first half of [Replica.Execute], for pipelining. It waits only while 16 MiB of commands are
// pending. Commands are applied in the order in which they were submitted.
func (r *Replica[S, R]) Submit(ctx context.Context, command []byte) (*Pending[R], error) {
	return r.submit(ctx, command, false)
}

// SubmitSpeculative is like [Replica.Submit], but under [Options.Speculative] the result may be that of a
// speculative entry. If its branch dies, the command is applied again, perhaps with another result, which
// nobody is told; or never, if this process dies too or its session is lost.
func (r *Replica[S, R]) SubmitSpeculative(ctx context.Context, command []byte) (*Pending[R], error) {
	return r.submit(ctx, command, r.options.Speculative)
}

func (r *Replica[S, R]) submit(ctx context.Context, command []byte, speculative bool) (*Pending[R], error) {
	if len(command) > MaxCommandBytes {
		err := fmt.Errorf("a command may have %d bytes, not %d", MaxCommandBytes, len(command))
		return nil, refused(frappev1.Reason_REASON_TOO_LARGE, err)
	}
	if err := ctx.Err(); err != nil {
		return nil, refused(frappev1.Reason_REASON_UNSPECIFIED, err)
	}
	if !r.commands.room.TryAcquire(weight(command)) {
		full := errors.New("too many commands are waiting to commit")
		ctx, cancel := context.WithTimeoutCause(ctx, r.options.Timeout, full)
		defer cancel()
		if r.commands.room.Acquire(ctx, weight(command)) != nil {
			return nil, refused(frappev1.Reason_REASON_OVERLOADED, context.Cause(ctx))
		}
	}
	pending, err := r.commands.add(bytes.Clone(command), speculative)
	r.outbox.wake()
	return pending, err
}

// expireCommands times out the callers that have waited too long, which spares each command a timer.
func (r *Replica[S, R]) expireCommands() {
	ticker := time.NewTicker(min(r.options.Timeout/10, 250*time.Millisecond))
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			r.commands.expire(time.Now().Add(-r.options.Timeout))
		case <-r.life.Done():
			return
		}
	}
}

func weight(command []byte) int64 { return int64(len(command) + overheadBytes) }

// A Pending is a command that was submitted.
type Pending[R any] struct {
	proposal  frappev1.Proposal
	submitted time.Time
	// The command stays pending after its caller is answered, but result and err no longer change.
	answered  bool
	done      chan struct{}
	hasResult bool
	result    R
	err       error
}

// Wait returns the command's result. If ctx ends first, Wait may be called again.
func (p *Pending[R]) Wait(ctx context.Context) (result R, err error) {
	select {
	case <-p.done:
	case <-ctx.Done():
	}
	select {
	case <-p.done:
		if p.err != nil {
			return result, p.err
		}
		return p.result, nil
	default:
		return result, ctx.Err()
	}
}

// Done is closed once [Pending.Wait] would return at once.
func (p *Pending[R]) Done() <-chan struct{} { return p.done }

func (p *Pending[R]) answer(err error) {
	if p != nil && !p.answered {
		p.answered, p.err = true, err
		close(p.done)
	}
}

// commands holds the pending commands in the order of their numbers.
type commands[R any] struct {
	room  *semaphore.Weighted
	mutex sync.Mutex
	// queue[i] has the number retired+1+i. It is nil if that command ended before an earlier one.
	queue   []*Pending[R]
	retired uint64
	// The highest number that was sent on this stream, and on any stream.
	sent, everSent uint64
	stopped        error
}

func newCommands[R any]() *commands[R] {
	return &commands[R]{room: semaphore.NewWeighted(maxPendingBytes)}
}

// add queues a command for which the caller has acquired room.
func (c *commands[R]) add(command []byte, speculative bool) (*Pending[R], error) {
	pending := &Pending[R]{submitted: time.Now(), done: make(chan struct{})}
	pending.proposal.Command, pending.proposal.Speculative = command, speculative
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.stopped != nil {
		c.room.Release(weight(command))
		return nil, refused(frappev1.Reason_REASON_UNSPECIFIED, c.stopped)
	}
	c.queue = append(c.queue, pending)
	pending.proposal.Number = c.last()
	return pending, nil
}

func (c *commands[R]) last() uint64 { return c.retired + uint64(len(c.queue)) }

func (c *commands[R]) find(number uint64) *Pending[R] {
	if number <= c.retired || number > c.last() {
		return nil
	}
	return c.queue[number-c.retired-1]
}

// rewind has all that is pending sent again, and returns the highest number that may have been sent before.
func (c *commands[R]) rewind() uint64 {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.sent = c.retired
	return c.everSent
}

// unsent returns the proposals for the next request, and counts them as sent.
func (c *commands[R]) unsent() (proposals []*frappev1.Proposal) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	for size := int64(0); c.sent < c.last() && size < fullRequestBytes; {
		c.sent++
		if pending := c.find(c.sent); pending != nil {
			proposals = append(proposals, &pending.proposal)
			size += weight(pending.proposal.Command)
		}
	}
	c.everSent = max(c.everSent, c.sent)
	return proposals
}

// keepResult replaces any result that the command had in a branch that has died.
func (c *commands[R]) keepResult(number uint64, result R, speculative bool) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if pending := c.find(number); pending != nil && !pending.answered {
		pending.result, pending.hasResult = result, true
		if speculative && pending.proposal.Speculative {
			pending.answer(nil)
		}
	}
}

func (c *commands[R]) dropResults() {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	for _, pending := range c.queue {
		if pending != nil {
			pending.hasResult = false
		}
	}
}

func (c *commands[R]) done(through uint64) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	for len(c.queue) > 0 && c.retired < through {
		if first := c.queue[0]; first.hasResult {
			c.retire(first, nil)
		} else {
			c.retire(first, &Error{Outcome: Committed, Err: ErrResultLost})
		}
	}
}

func (c *commands[R]) fail(number uint64, err error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if pending := c.find(number); pending != nil {
		c.retire(pending, err)
	}
}

// retire ends a command, and leaves the queue empty or with a pending command at its front.
func (c *commands[R]) retire(pending *Pending[R], err error) {
	pending.answer(err)
	c.room.Release(weight(pending.proposal.Command))
	c.queue[pending.proposal.Number-c.retired-1] = nil
	for len(c.queue) > 0 && c.queue[0] == nil {
		c.queue = c.queue[1:]
		c.retired++
	}
}

// expire times out the callers of commands from before the cutoff. The commands stay pending, because the
// sidecar must see every number.
func (c *commands[R]) expire(cutoff time.Time) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	for _, pending := range c.queue {
		if pending != nil && pending.submitted.After(cutoff) {
			return
		}
		pending.answer(ErrTimeout)
	}
}

// stop fails every command. That makes room, so those who wait for room learn of the stop too.
func (c *commands[R]) stop(err error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.stopped = err
	for len(c.queue) > 0 {
		c.retire(c.queue[0], &Error{Outcome: Unknown, Err: err})
	}
}
