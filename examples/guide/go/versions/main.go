// Versions is version 2 of the guide's app, and can be rolled out over the one in the folder above. It fixes
// a bug, migrates the state, and adds a command. To stay short, it has one kind of read, and no lease.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	frappe "frappe.dev/sdk"
)

type Replica = frappe.Replica[*Seats, string]

// release waits for the group's version, because until then some member may not know the command. The version
// never falls, so a command that is proposed after this check gets version 2 or later.
func release(ctx context.Context, replica *Replica, request string) (string, error) {
	status, err := replica.Status(ctx)
	if err != nil {
		return "", err
	}
	if status.AppVersion < 2 {
		return "", errors.New("seats can be released once every member runs version 2")
	}
	return replica.Execute(ctx, []byte(request))
}

func answer(ctx context.Context, replica *Replica, request string) (reply string, err error) {
	switch verb, rest, _ := strings.Cut(request, " "); verb {
	case "hold":
		// The rest goes into the log as it is, and must not pass for the other command.
		if strings.HasPrefix(rest, "release") {
			return "malformed", nil
		}
		return replica.Execute(ctx, []byte(rest))
	case "release":
		return release(ctx, replica, request)
	case "read":
		err = replica.Read(ctx, func(seats *Seats) { reply = fmt.Sprint(seats.Count()) })
		return reply, err
	}
	return "", errors.New("unknown request")
}

func serve(ctx context.Context, replica *Replica, listener net.Listener) {
	for {
		client, err := listener.Accept()
		if err != nil {
			log.Fatal(err)
		}
		go func() {
			defer client.Close()
			for lines := bufio.NewScanner(client); lines.Scan(); {
				reply, err := answer(ctx, replica, lines.Text())
				if err != nil {
					reply = fmt.Sprint("failed: ", err)
				}
				fmt.Fprintln(client, reply)
			}
		}()
	}
}

func run(ctx context.Context) error {
	replica, err := frappe.Start(ctx, newSeats(), frappe.Options{Version: 2, Timeout: 5 * time.Second})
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
