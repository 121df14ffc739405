// The HTTP interface. Every member takes every request.

package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"

	frappe "frappe.dev/sdk"
)

const (
	maxBodyBytes = 4096
	// A wait ends by a tick, which needs a quorum. If the tick is this late, the client is told to retry.
	tickGrace = 5 * time.Second
)

type server struct {
	replica  *frappe.Replica[*State, Reply]
	watchers *Watchers
	// stopping is closed when the server shuts down, which sends the clients that wait to another member.
	stopping <-chan struct{}
}

// A handler's error is the replica's, and becomes a 503.
type handler func(r *http.Request) (Reply, error)

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, maxBodyBytes)
	reply, err := h(r)
	if err != nil {
		// Whatever became of the command, the same request is safe to send again, to any member.
		reply = failure(http.StatusServiceUnavailable, err.Error()+"; send the request again")
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(reply.Status)
	// An error here means that the client has gone.
	_ = json.NewEncoder(w).Encode(reply.Body)
}

func (s *server) routes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST /locks/{name}/acquire", s.write("acquire", Arguments{}))
	mux.Handle("POST /locks/{name}/renew", s.write("renew", Arguments{}))
	mux.Handle("POST /locks/{name}/release", s.write("release", Arguments{}))
	mux.Handle("GET /locks/{name}", s.read((*State).Lock))
	mux.Handle("POST /sequences/{name}/next", s.write("next", Arguments{Count: 1}))
	mux.Handle("GET /sequences/{name}", s.read((*State).Sequence))
	mux.Handle("GET /ready", handler(s.ready))
	return mux
}

func (s *server) ready(*http.Request) (Reply, error) {
	if !s.replica.IsReady() {
		return failure(http.StatusServiceUnavailable, "catching up"), nil
	}
	return Reply{http.StatusOK, object{"ready": true}}, nil
}

func (s *server) read(describe func(*State, string) Reply) handler {
	return func(r *http.Request) (reply Reply, err error) {
		name := r.PathValue("name")
		if err := checkName("the name", name); err != nil {
			return failure(http.StatusBadRequest, err.Error()), nil
		}
		err = s.replica.Read(r.Context(), func(state *State) { reply = describe(state, name) })
		return reply, err
	}
}

func (s *server) write(op string, defaults Arguments) handler {
	return func(r *http.Request) (Reply, error) {
		command := Command{Op: op, Name: r.PathValue("name"), Arguments: defaults}
		if err := decode(r.Body, &command.Arguments); err != nil {
			return failure(http.StatusBadRequest, "the body must be one JSON object: "+err.Error()), nil
		}
		if err := command.check(); err != nil {
			return failure(http.StatusBadRequest, err.Error()), nil
		}
		encoded, err := json.Marshal(command)
		if err != nil {
			return Reply{}, err
		}
		reply, err := s.replica.Execute(r.Context(), encoded)
		if err != nil || reply.Status != http.StatusAccepted {
			return reply, err
		}
		return s.awaitOutcome(r.Context(), command)
	}
}

// awaitOutcome blocks while an acquire is in its lock's queue. It watches before it reads, so that it cannot
// miss a grant in between.
func (s *server) awaitOutcome(ctx context.Context, command Command) (reply Reply, err error) {
	changed, stop := s.watchers.Watch(command.Request)
	defer stop()
	overdue := time.After(millis(command.WaitMillis) + tickGrace)
	for {
		err := s.replica.ReadLocal(ctx, func(state *State) { reply = state.Outcome(command.Request) })
		if err != nil || reply.Status != http.StatusAccepted {
			return reply, err
		}
		select {
		case <-changed:
		case <-overdue:
			return reply, errors.New("this member is cut off, or the group has no quorum")
		case <-s.stopping:
			return reply, errors.New("this member is stopping")
		case <-ctx.Done():
			return reply, ctx.Err()
		}
	}
}

func decode(body io.Reader, arguments *Arguments) error {
	decoder := json.NewDecoder(body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(arguments); err != nil {
		return err
	}
	if _, err := decoder.Token(); err != io.EOF {
		return errors.New("more follows it")
	}
	return nil
}
