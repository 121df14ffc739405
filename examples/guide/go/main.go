// Seats is the guide's app in Go: it holds numbered seats for a while. docs/writing-an-app.md explains it.
package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"maps"
	"net"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	frappe "frappe.dev/sdk"
)

type Seats struct{ heldUntil map[uint16]time.Time }

type Replica = frappe.Replica[*Seats, string]

func (s *Seats) Apply(entry frappe.Entry) (string, error) {
	var seat, seconds uint16
	if _, err := fmt.Sscanf(string(entry.Command), "%d %d\n", &seat, &seconds); err != nil {
		return "malformed", nil
	}
	if _, taken := s.heldUntil[seat]; taken {
		return "taken", nil
	}
	s.heldUntil[seat] = entry.Timestamp.Add(time.Duration(seconds) * time.Second)
	return "held", nil
}

func (s *Seats) Snapshot() (io.WriterTo, error) {
	data, err := json.Marshal(s.heldUntil)
	return bytes.NewReader(data), err
}

func (s *Seats) Restore(snapshot *frappe.Snapshot) error {
	clear(s.heldUntil)
	if snapshot == nil {
		return nil
	}
	return json.NewDecoder(snapshot).Decode(&s.heldUntil)
}

func (s *Seats) NextDeadline() (earliest time.Time) {
	for _, until := range s.heldUntil {
		if earliest.IsZero() || until.Before(earliest) {
			earliest = until
		}
	}
	return earliest
}

func (s *Seats) Tick(tick frappe.Tick) error {
	now := tick.Timestamp
	maps.DeleteFunc(s.heldUntil, func(_ uint16, until time.Time) bool { return !until.After(now) })
	return nil
}

func hold(ctx context.Context, replica *Replica, command string) string {
	result, err := replica.Execute(ctx, []byte(command))
	if frappe.OutcomeOf(err) == frappe.NotCommitted {
		return fmt.Sprint("not held: ", err)
	} else if err != nil {
		return fmt.Sprint("perhaps held: ", err)
	}
	cursor := replica.Cursor()
	return fmt.Sprintf("%s %d %d", result, cursor.Epoch, cursor.Position)
}

func count(ctx context.Context, replica *Replica, request string) (held int, err error) {
	query := func(seats *Seats) { held = len(seats.heldUntil) }
	switch request {
	case "read":
		err = replica.Read(ctx, query)
	case "local":
		err = replica.ReadLocal(ctx, query)
	default:
		var cursor frappe.Cursor
		if _, err := fmt.Sscanf(request, "after %d %d\n", &cursor.Epoch, &cursor.Position); err != nil {
			return 0, errors.New("unknown request")
		}
		err = replica.ReadAfter(ctx, cursor, query)
	}
	return held, err
}

func report(ctx context.Context, replica *Replica) {
	task := func(ctx context.Context, token frappe.Token) error {
		for ctx.Err() == nil {
			fmt.Println("reporting with token", token.Epoch, token.Number)
			select {
			case <-ctx.Done():
			case <-time.After(time.Second):
			}
		}
		return nil
	}
	lease := frappe.Lease{Name: "reporter", Duration: 3 * time.Second}
	for errors.Is(replica.WithLease(ctx, lease, task), frappe.ErrLeaseLost) {
		fmt.Println("lost the lease")
	}
}

func answer(ctx context.Context, replica *Replica, request string) string {
	if command, ok := strings.CutPrefix(request, "hold "); ok {
		return hold(ctx, replica, command)
	}
	held, err := count(ctx, replica, request)
	if err != nil {
		return fmt.Sprint("failed: ", err)
	}
	return fmt.Sprint(held)
}

func serve(ctx context.Context, replica *Replica, listener net.Listener) {
	for {
		client, err := listener.Accept()
		if err != nil {
			log.Fatal(err)
		}
		go func() {
			defer client.Close()
			lines := bufio.NewScanner(client)
			lines.Buffer(nil, 4<<20)
			for lines.Scan() {
				fmt.Fprintln(client, answer(ctx, replica, lines.Text()))
			}
		}()
	}
}

func run(ctx context.Context) error {
	seats := &Seats{heldUntil: map[uint16]time.Time{}}
	replica, err := frappe.Start(ctx, seats, frappe.Options{Timeout: 5 * time.Second})
	if err != nil {
		return err
	}
	defer replica.Close()
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM)
	defer stop()
	listener, err := net.Listen("tcp", "127.0.0.1:"+os.Getenv("PORT"))
	if err != nil {
		return err
	}
	go serve(ctx, replica, listener)
	go report(ctx, replica)
	select {
	case <-replica.Stopped():
		return replica.Err()
	case <-ctx.Done():
		return nil
	}
}

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}
