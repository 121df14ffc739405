// The Attach stream: one goroutine sends all that waits, and another receives the steps and attaches again.

package frappe

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"frappe.dev/sdk/frappev1"
)

// run keeps the replica attached until it stops.
func (r *Replica[S, R]) run() {
	defer close(r.finished)
	defer r.conn.Close()
	for failures := 0; ; failures++ {
		heard, err := r.attach()
		if r.Err() != nil {
			return
		}
		if heard {
			failures = 0
		}
		if failures == failuresBeforeWarning {
			r.options.Logger.Warn("waiting for the sidecar", "endpoint", r.options.Endpoint, "error", err)
		}
		if !pause(r.life, failures) {
			return
		}
	}
}

// attach serves one stream until it ends, and reports whether the sidecar sent anything on it.
func (r *Replica[S, R]) attach() (heard bool, err error) {
	// The stream outlasts the replica's life, so that Close can detach on it.
	ctx, cancel := context.WithCancel(context.Background())
	var sender sync.WaitGroup
	defer sender.Wait()
	defer cancel()
	stream, err := r.client.Attach(ctx)
	if err != nil {
		return false, err
	}
	r.greet()
	sender.Go(func() { r.send(ctx, stream) })

	for ; ; heard = true {
		response, err := stream.Recv()
		if err != nil {
			failure := errorFromCall(err, stream.Trailer())
			if status.Code(err) == codes.Unimplemented {
				r.stop(errors.New("this SDK needs a sidecar image of 0.3.0 or later"))
			} else if isFinal(failure.Reason) {
				r.stop(failure)
			}
			return heard, failure
		}
		if err := r.carryOut(response.Steps); err != nil {
			if crashed, ok := err.(*crash); ok {
				r.reportCrash(crashed, stream, cancel)
				r.stop(err)
				return true, err
			}
			// A replica that was closed reads on, until the sidecar has taken its detach.
			if r.stop(err); !errors.Is(r.Err(), errClosed) {
				return true, err
			}
		}
	}
}

// isFinal reports whether the sidecar would refuse another stream for the same reason.
func isFinal(reason frappev1.Reason) bool {
	switch reason {
	case frappev1.Reason_REASON_INVALID_REQUEST, frappev1.Reason_REASON_TOO_LARGE,
		frappev1.Reason_REASON_STORAGE_IN_USE, frappev1.Reason_REASON_BAD_CURSOR,
		frappev1.Reason_REASON_APP_VERSION:
		return true
	}
	return false
}

// greet queues the first request of a stream, and has all that is unanswered sent again.
func (r *Replica[S, R]) greet() {
	hello := &frappev1.Hello{
		Client:             r.clientID,
		Memo:               r.memo,
		SentThrough:        r.commands.rewind(),
		Speculative:        r.options.Speculative,
		Version:            r.options.Version,
		OldestVersion:      r.options.OldestVersion,
		Migrations:         r.machine.migrationVersions(),
		Storage:            r.machine.storage,
		TimeoutMillis:      uint32(min(r.options.Timeout.Milliseconds(), math.MaxUint32)),
		SessionIdleSeconds: uint32(r.options.SessionIdle / time.Second),
	}
	if _, ok := r.machine.app.(Hasher); ok {
		hello.HashEvery = r.options.HashEvery
	}
	r.claims.rewind()
	r.lastDeadline = 0
	r.outbox.restart(&frappev1.AttachRequest{Hello: hello, Follow: r.machine.follow()})
}

func (r *Replica[S, R]) send(ctx context.Context, stream grpc.ClientStream) {
	for {
		request, queued := r.outbox.pop()
		if request.Crash != nil {
			// Nothing may follow it. If this fails, the stream has ended, which the receiver waits for.
			_ = stream.SendMsg(request)
			return
		}
		if request.Follow != nil {
			// The sidecar has forgotten the reads that waited before a break, a restore or a rollback.
			r.reads.rewind()
		}
		request.Proposals, request.Read = r.commands.unsent(), r.reads.unsent()
		r.claims.fill(request)
		items := len(request.Proposals) + len(request.Claims) + len(request.Releases)
		if queued || items > 0 || request.Read > 0 {
			// After a failure, the receiver learns the reason.
			if stream.SendMsg(request) != nil || request.Detach {
				return
			}
			continue
		}
		select {
		case <-r.outbox.woken:
		case <-ctx.Done():
			return
		}
	}
}

// An outbox holds the requests that must keep their order: hello, follow, progress, crash and detach. The
// sender adds commands, reads and claims to whichever goes next.
type outbox struct {
	mutex    sync.Mutex
	requests []*frappev1.AttachRequest
	woken    chan struct{}
}

func newOutbox() *outbox { return &outbox{woken: make(chan struct{}, 1)} }

// wake tells the sender that there is something to send, here or elsewhere.
func (o *outbox) wake() {
	select {
	case o.woken <- struct{}{}:
	default:
	}
}

// restart drops what was meant for the last stream, except a detach.
func (o *outbox) restart(first *frappev1.AttachRequest) {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	for _, request := range o.requests {
		first.Detach = first.Detach || request.Detach
	}
	o.requests = []*frappev1.AttachRequest{first}
}

func (o *outbox) push(request *frappev1.AttachRequest) {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	o.requests = append(o.requests, request)
	o.wake()
}

// pop returns the next request, or an empty one and false.
func (o *outbox) pop() (*frappev1.AttachRequest, bool) {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	if len(o.requests) == 0 {
		return &frappev1.AttachRequest{}, false
	}
	request := o.requests[0]
	o.requests = o.requests[1:]
	return request, true
}
