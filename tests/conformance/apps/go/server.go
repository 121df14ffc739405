// Serves the suite's requests: one JSON object on each line of input and of output.

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"sync"
	"time"

	frappe "frappe.dev/sdk"
)

type request struct {
	ID          json.RawMessage
	Op          string
	Command     string
	Speculative bool
	Cursor      [2]json.Number
	Name        string
	Millis      int64
}

type object = map[string]any

// errReleased is the cause with which a release ends a lease's context.
var errReleased = errors.New("released")

type server struct {
	app     *app
	replica *frappe.Replica[machine, int]
	// Only the goroutine that reads the requests uses releases.
	releases map[string][]context.CancelCauseFunc

	mutex  sync.Mutex
	output *json.Encoder
}

func newServer(a *app, replica *frappe.Replica[machine, int], output io.Writer) *server {
	releases := map[string][]context.CancelCauseFunc{}
	return &server{app: a, replica: replica, releases: releases, output: json.NewEncoder(output)}
}

func (s *server) write(line object) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	// If the suite has gone, the input ends too.
	_ = s.output.Encode(line)
}

func (s *server) serve(input io.Reader) error {
	s.write(object{"event": "ready"})
	for decoder := json.NewDecoder(input); ; {
		var r request
		if err := decoder.Decode(&r); err == io.EOF {
			return nil
		} else if err != nil {
			return fmt.Errorf("a request is malformed: %w", err)
		}
		finish := s.begin(context.Background(), r)
		go func() {
			if value, err := finish(); err != nil {
				s.write(object{"id": r.ID, "error": err.Error(), "outcome": frappe.OutcomeOf(err).String()})
			} else {
				s.write(object{"id": r.ID, "ok": value})
			}
		}()
	}
}

// begin does the part of a request that must keep the order of the lines, and returns the rest.
func (s *server) begin(ctx context.Context, r request) (finish func() (any, error)) {
	switch r.Op {
	case "execute":
		submit := s.replica.Submit
		if r.Speculative {
			submit = s.replica.SubmitSpeculative
		}
		pending, err := submit(ctx, []byte(r.Command))
		if err != nil {
			return func() (any, error) { return nil, err }
		}
		return func() (any, error) { return pending.Wait(ctx) }
	case "lease":
		ctx, release := context.WithCancelCause(ctx)
		s.releases[r.Name] = append(s.releases[r.Name], release)
		return func() (any, error) { return s.lease(ctx, r) }
	case "release":
		for _, release := range s.releases[r.Name] {
			release(errReleased)
		}
		delete(s.releases, r.Name)
		return func() (any, error) { return nil, nil }
	}
	return func() (any, error) { return s.query(ctx, r) }
}

func (s *server) query(ctx context.Context, r request) (value any, err error) {
	freeze := func(m machine) { value = m.frozen() }
	switch r.Op {
	case "read":
		err = s.replica.Read(ctx, freeze)
	case "read_local":
		err = s.replica.ReadLocal(ctx, freeze)
	case "read_after":
		var cursor frappe.Cursor
		_, err = fmt.Sscan(string(r.Cursor[0]+" "+r.Cursor[1]), &cursor.Epoch, &cursor.Position)
		if err == nil {
			err = s.replica.ReadAfter(ctx, cursor, freeze)
		}
	case "cursor":
		cursor := s.replica.Cursor()
		value = pair(cursor.Epoch, cursor.Position)
	case "stats":
		value = object{
			"applied":   s.app.applied.Load(),
			"restores":  s.app.restores.Load(),
			"rollbacks": s.app.rollbacks.Load(),
		}
	default:
		err = &frappe.Error{Outcome: frappe.NotCommitted, Err: fmt.Errorf("there is no op %q", r.Op)}
	}
	return value, err
}

func (s *server) lease(ctx context.Context, r request) (any, error) {
	lease := frappe.Lease{Name: r.Name, Duration: time.Duration(r.Millis) * time.Millisecond}
	err := s.replica.WithLease(ctx, lease, func(ctx context.Context, token frappe.Token) error {
		announce := func(event string) {
			s.write(object{"event": event, "name": r.Name, "token": pair(token.Epoch, token.Number)})
		}
		announce("granted")
		ticker := time.NewTicker(20 * time.Millisecond)
		defer ticker.Stop()
		for ctx.Err() == nil {
			announce("acting")
			select {
			case <-ticker.C:
			case <-ctx.Done():
			}
		}
		return nil
	})
	switch {
	case errors.Is(err, frappe.ErrLeaseLost):
		return "lost", nil
	case err == nil || errors.Is(err, errReleased):
		return "released", nil
	}
	return nil, err
}

func pair(epoch, number uint64) []any { return []any{strconv.FormatUint(epoch, 10), number} }
