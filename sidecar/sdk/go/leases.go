// Leases: the app's claims, and the clock by which it notices a loss without the sidecar's help.

package frappe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"frappe.dev/sdk/frappev1"
)

// The sidecar's limits. It would end the stream for good over a claim that breaks one.
const (
	maxClaims         = 256
	maxLeaseNameBytes = 128
)

// A Lease is held by one task in the whole group at a time.
type Lease struct {
	// Name has 1 to 128 bytes.
	Name string
	// Duration is how long the others wait for a holder that has fallen silent, from 1 s to 1 h. The default
	// is 10 s.
	Duration time.Duration
}

// A Token is a fencing token. Each grant of a lease has a higher one than all grants before it, so a resource
// that refuses tokens below the highest that it has seen is safe from an old holder.
type Token struct {
	Epoch, Number uint64
}

// Compare orders two tokens, as [cmp.Compare] does.
func (t Token) Compare(other Token) int {
	return cmp.Or(cmp.Compare(t.Epoch, other.Epoch), cmp.Compare(t.Number, other.Number))
}

// WithLease waits for the lease for as long as ctx lasts, runs task, and releases the lease. It returns the
// task's error, joined with [ErrLeaseLost] or [ErrStopped] if the lease did not last until the task returned.
//
// The task's context ends when the lease is lost. Its Err and Done methods read the clock, so call Err before
// each act: it shows the loss at once, even in a process that has just woken from a freeze.
func (r *Replica[S, R]) WithLease(
	ctx context.Context, lease Lease, task func(ctx context.Context, token Token) error,
) error {
	claim, err := r.claims.add(ctx, lease)
	if err != nil {
		return err
	}
	r.outbox.wake()
	defer r.outbox.wake()
	defer r.claims.release(claim)

	select {
	case <-claim.granted:
	case <-claim.Done():
	}
	if claim.Err() != nil {
		return context.Cause(claim)
	}
	err = task(claim, claim.token)
	if claim.expired() {
		claim.cancel(ErrLeaseLost)
		return errors.Join(ErrLeaseLost, r.Err(), err)
	}
	if stopped := r.Err(); stopped != nil {
		return errors.Join(stopped, err)
	}
	return err
}

// The app's monotonic clock starts at one second, because a reading of 0 looks like none in a request.
var clockStart = time.Now().Add(-time.Second)

func clock() time.Duration { return time.Since(clockStart) }

// A claim is also the context of its task.
type claim struct {
	context.Context
	cancel  context.CancelCauseFunc
	request *frappev1.Claim
	sent    bool
	// granted is closed by the first grant, which sets token and timer.
	granted chan struct{}
	token   Token
	timer   *time.Timer
	// until is the reading of the clock at which the lease is lost, or 0 before the first grant.
	until atomic.Int64
}

func (c *claim) expired() bool {
	until := time.Duration(c.until.Load())
	return until != 0 && clock() >= until || context.Cause(c.Context) == ErrLeaseLost
}

// check does not leave the loss to the timer, because after a freeze the task may run before the timer does.
func (c *claim) check() {
	if c.expired() {
		c.cancel(ErrLeaseLost)
	}
}

func (c *claim) Err() error {
	c.check()
	return c.Context.Err()
}

func (c *claim) Done() <-chan struct{} {
	c.check()
	return c.Context.Done()
}

func (c *claim) grant(token Token, until time.Duration) {
	switch {
	case c.timer != nil && token != c.token:
		c.cancel(ErrLeaseLost)
	case c.expired() || until <= max(clock(), time.Duration(c.until.Load())):
		// A renewal does not bring back a lease that was lost, and a grant that is over gives nothing.
	case c.timer == nil:
		c.until.Store(int64(until))
		c.token, c.timer = token, time.AfterFunc(until-clock(), c.check)
		close(c.granted)
	default:
		c.until.Store(int64(until))
		c.timer.Reset(until - clock())
	}
}

// claims holds the claims that wait for their leases or hold them, in the order of their ids.
type claims struct {
	mutex    sync.Mutex
	active   []*claim
	lastID   uint64
	releases []uint64
	stopped  error
	tasks    sync.WaitGroup
}

func (c *claims) add(ctx context.Context, lease Lease) (*claim, error) {
	duration := cmp.Or(lease.Duration, 10*time.Second)
	c.mutex.Lock()
	defer c.mutex.Unlock()
	switch {
	case c.stopped != nil:
		return nil, c.stopped
	case lease.Name == "" || len(lease.Name) > maxLeaseNameBytes || !utf8.ValidString(lease.Name):
		return nil, fmt.Errorf("a lease's name must be 1 to %d bytes of UTF-8", maxLeaseNameBytes)
	case duration < time.Second || duration > time.Hour:
		return nil, fmt.Errorf("a lease's duration must be from 1s to 1h, not %v", duration)
	case len(c.active) == maxClaims:
		return nil, fmt.Errorf("an app may hold or wait for %d leases at a time", maxClaims)
	}
	c.lastID++
	millis := uint32(duration.Milliseconds())
	request := &frappev1.Claim{Id: c.lastID, Name: lease.Name, DurationMillis: millis}
	added := &claim{request: request, granted: make(chan struct{})}
	added.Context, added.cancel = context.WithCancelCause(ctx)
	c.active = append(c.active, added)
	c.tasks.Add(1)
	return added, nil
}

func (c *claims) grant(granted *frappev1.Granted) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	token := Token{granted.GetToken().GetEpoch(), granted.GetToken().GetNumber()}
	for _, claim := range c.active {
		if claim.request.Id == granted.Claim {
			claim.grant(token, time.Duration(granted.UntilMillis)*time.Millisecond)
		}
	}
}

func (c *claims) release(ended *claim) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	ended.cancel(nil)
	if ended.timer != nil {
		ended.timer.Stop()
	}
	c.active = slices.DeleteFunc(c.active, func(other *claim) bool { return other == ended })
	c.releases = append(c.releases, ended.request.Id)
	c.tasks.Done()
}

func (c *claims) rewind() {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	for _, claim := range c.active {
		claim.sent = false
	}
}

// fill adds the unsent releases to a request, or else the unsent claims. The sidecar takes a request's claims
// before its releases, so with both the app could seem to have too many.
func (c *claims) fill(request *frappev1.AttachRequest) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	request.Releases, c.releases = c.releases, nil
	for _, claim := range c.active {
		if !claim.sent && len(request.Releases) == 0 {
			request.Claims, claim.sent = append(request.Claims, claim.request), true
		}
	}
	if len(c.active) > 0 {
		request.ClockMillis = uint64(clock().Milliseconds())
	}
}

func (c *claims) stop(err error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.stopped = err
	for _, claim := range c.active {
		claim.cancel(err)
	}
}

// ended returns a channel that is closed once every task has returned. Call it only after stop.
func (c *claims) ended() <-chan struct{} {
	ended := make(chan struct{})
	go func() {
		c.tasks.Wait()
		close(ended)
	}()
	return ended
}
