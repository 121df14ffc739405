// Locks serves replicated locks and sequences over HTTP. This file starts and stops it.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	frappe "frappe.dev/sdk"
)

// How long the requests in hand get to finish: well inside Kubernetes' default grace period.
const stopTimeout = 10 * time.Second

func main() {
	host := flag.String("host", "127.0.0.1", "the address to listen on, or '' for all")
	port := flag.String("port", cmp.Or(os.Getenv("PORT"), "8080"), "the port to listen on, by default $PORT")
	if flag.Parse(); flag.NArg() > 0 {
		fmt.Fprintf(os.Stderr, "unexpected argument %q\n", flag.Arg(0))
		flag.Usage()
		os.Exit(2)
	}
	if err := run(net.JoinHostPort(*host, *port)); err != nil {
		fmt.Fprintln(os.Stderr, "locks:", err)
		os.Exit(1)
	}
}

func run(address string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	watchers := NewWatchers()
	replica, err := frappe.Start(ctx, NewState(watchers), frappe.Options{})
	if err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	defer replica.Close()

	// The port opens only now that the state has caught up.
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	slog.Info("serving", "address", listener.Addr())
	web := &http.Server{
		Handler:           (&server{replica, watchers, ctx.Done()}).routes(),
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
	}
	failed := make(chan error, 1)
	go func() { failed <- web.Serve(listener) }()
	select {
	case <-ctx.Done():
	case <-replica.Stopped():
		err = replica.Err()
	case err = <-failed:
	}
	stop()
	grace, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	return cmp.Or(err, web.Shutdown(grace))
}
