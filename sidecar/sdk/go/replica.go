// Package frappe keeps a state machine the same on every member of a Frappe group.
//
// The app implements [StateMachine], and passes it to [Start]. The [Replica] that it gets commits commands
// through the member's sidecar, applies the group's log to the state, and serves reads. The package
// [frappe.dev/sdk/frappetest] tests a state machine without a sidecar.
package frappe

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"frappe.dev/sdk/frappev1"
)

// How long Close may take. Half of it is for the tasks of leases to return.
const closeTimeout = time.Second

// A Replica is this member's copy of the state S, whose commands have results of type R. Its methods may be
// called from any goroutine. The app notices a restart of its sidecar or an election only as a delay.
type Replica[S StateMachine[R], R any] struct {
	options  Options
	conn     *grpc.ClientConn
	client   frappev1.LogClient
	clientID []byte

	// life ends when the replica stops, with the reason as its cause.
	life    context.Context
	endLife context.CancelCauseFunc
	// finished is closed once the last stream has ended.
	finished chan struct{}

	// Only the goroutine that carries out the steps writes these. It holds stateLock while it does, except
	// during the app's Restore, when void keeps readers away. After a failure of the app, void stays set.
	stateLock sync.RWMutex
	state     S
	machine   *machine[R]
	void      bool

	// Only that goroutine uses these.
	memo         []byte
	lastDeadline uint64
	lastProgress time.Time

	uploading atomic.Bool
	view      view
	outbox    *outbox
	commands  *commands[R]
	reads     reads
	claims    claims
}

// Start follows the log, and returns once the state has caught up with it. It waits for the sidecar and a
// quorum for as long as ctx lasts, and ctx has no effect after that. The state must be empty or [Durable].
func Start[S StateMachine[R], R any](ctx context.Context, state S, options Options) (*Replica[S, R], error) {
	options, err := options.withDefaults()
	if err != nil {
		return nil, err
	}
	machine, err := newMachine[R](state, options.Version)
	if err != nil {
		return nil, err
	}
	conn, err := dial(options.Endpoint)
	if err != nil {
		return nil, err
	}
	r := &Replica[S, R]{
		options:  options,
		conn:     conn,
		client:   frappev1.NewLogClient(conn),
		clientID: []byte(rand.Text()),
		finished: make(chan struct{}),
		state:    state,
		machine:  machine,
		outbox:   newOutbox(),
		commands: newCommands[R](),
	}
	r.life, r.endLife = context.WithCancelCause(context.Background())
	go r.run()
	go r.expireCommands()

	for changed := r.view.changed(); !r.IsReady(); changed = r.view.changed() {
		if err := r.await(ctx, changed, nil); err != nil {
			r.Close()
			return nil, err
		}
	}
	return r, nil
}

// Check returns the error with which [Start] would refuse this state under these options. It needs no
// sidecar, and does not look at the endpoint.
func Check[R any](state StateMachine[R], options Options) error {
	options, err := options.withDefaults()
	if err == nil {
		_, err = newMachine(state, options.Version)
	}
	return err
}

// IsReady is for a readiness probe. It is false while the state is being replaced and catches up again.
func (r *Replica[S, R]) IsReady() bool {
	_, ready := r.view.get()
	return ready && r.Err() == nil
}

// Cursor returns the latest committed cursor that this member's state has reached. It is at or after every
// command whose committed result a caller here has had, so a client can take it to [Replica.ReadAfter] on
// another member.
func (r *Replica[S, R]) Cursor() Cursor {
	cursor, _ := r.view.get()
	return cursor
}

// Status returns the group as the sidecar sees it. It needs no quorum.
func (r *Replica[S, R]) Status(ctx context.Context) (*frappev1.StatusResponse, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, r.options.Timeout, ErrTimeout)
	defer cancel()
	var trailers metadata.MD
	status, err := r.client.Status(ctx, &frappev1.StatusRequest{}, grpc.Trailer(&trailers))
	if err != nil {
		return nil, errors.Join(r.Err(), context.Cause(ctx), errorFromCall(err, trailers))
	}
	return status, nil
}

// Stopped is closed once the replica has failed or was closed. A sidecar that is away is no such case.
func (r *Replica[S, R]) Stopped() <-chan struct{} { return r.life.Done() }

// Err returns nil while the replica runs. After that it returns an [ErrStopped] that says why it stopped.
func (r *Replica[S, R]) Err() error { return context.Cause(r.life) }

// Close stops the replica, and gives its session and its leases back to the group. It takes at most a
// second. If the task of a lease does not return in half of that, they are all left to expire instead,
// because another member must not start a task that still runs here.
func (r *Replica[S, R]) Close() {
	deadline := time.After(closeTimeout)
	r.stop(errClosed)
	select {
	case <-r.claims.ended():
		r.outbox.push(&frappev1.AttachRequest{Detach: true})
	case <-time.After(closeTimeout / 2):
	}
	select {
	case <-r.finished:
	case <-deadline:
	}
	r.conn.Close()
}

// stop ends every call and every lease. The first cause stands.
func (r *Replica[S, R]) stop(cause error) {
	r.logPanic(cause)
	r.endLife(fmt.Errorf("%w: %w", ErrStopped, cause))
	r.commands.stop(r.Err())
	r.claims.stop(r.Err())
}

// await waits for event, and says why if the context, the timeout or the replica ends first.
func (r *Replica[S, R]) await(ctx context.Context, event <-chan struct{}, timeout <-chan time.Time) error {
	select {
	case <-event:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-timeout:
		return ErrTimeout
	case <-r.life.Done():
		return r.Err()
	}
}

// A view is what can be asked about the state without its lock, and so even in the middle of a read.
type view struct {
	mutex sync.Mutex
	// The cursor never falls. A rollback can take the state back past a command whose caller has had its
	// result, and a cursor from before that command would let the caller miss its own write.
	cursor Cursor
	ready  bool
	change chan struct{}
}

func (v *view) get() (Cursor, bool) {
	v.mutex.Lock()
	defer v.mutex.Unlock()
	return v.cursor, v.ready
}

func (v *view) set(committed Cursor, ready bool) {
	v.mutex.Lock()
	defer v.mutex.Unlock()
	if committed.Compare(v.cursor) > 0 {
		v.cursor = committed
	}
	v.ready = ready
	if v.change != nil {
		close(v.change)
		v.change = nil
	}
}

// changed returns a channel that the next set closes. Get it before looking at the state, or a change in
// between would be missed.
func (v *view) changed() <-chan struct{} {
	v.mutex.Lock()
	defer v.mutex.Unlock()
	if v.change == nil {
		v.change = make(chan struct{})
	}
	return v.change
}
