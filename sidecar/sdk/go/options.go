// The options, and the connection to the sidecar that they describe.

package frappe

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
)

const (
	// The pauses between attempts double from the first to the last. The sidecar is local, so asking often
	// costs little.
	firstPause = 10 * time.Millisecond
	lastPause  = 320 * time.Millisecond
	// A sidecar that is starting or restarting is back within this many attempts, which take about a second.
	failuresBeforeWarning = 8
	// A stream's window holds two of the largest commands, so that the sidecar need not wait between them.
	windowBytes = 2 * MaxCommandBytes
)

// Options configure a replica. A field that is left out has its default.
type Options struct {
	// Endpoint is the sidecar's HOST:PORT or unix:PATH. The default is $FRAPPE_ENDPOINT, or 127.0.0.1:7070.
	Endpoint string
	// Timeout is the longest that a call waits, even if its context has no deadline. The default is 30 s.
	Timeout time.Duration
	// Version is the highest app version that the app can apply. Raise it with each change to what a command,
	// a tick or a snapshot means. The group's version follows once every member has the new one, and from
	// then on an older app is refused. The default is 1.
	Version uint64
	// OldestVersion is the lowest app version that the app can still apply. The app is refused if it would
	// need an older entry. The default is 1.
	OldestVersion uint64
	// HashEvery has a [Hasher] hashed at each multiple of this position. The default is 1024.
	HashEvery uint64
	// SessionIdle is how long the app's session lasts without a command. The default is 10 minutes.
	SessionIdle time.Duration
	// Speculative also applies entries that a speculative branch has ordered, which may be rolled back.
	Speculative bool
	// Logger is told of broken connections, failed snapshots and the stack of a panic. The default is
	// [slog.Default].
	Logger *slog.Logger
}

func (o Options) withDefaults() (Options, error) {
	o.Endpoint = cmp.Or(o.Endpoint, os.Getenv("FRAPPE_ENDPOINT"), "127.0.0.1:7070")
	o.Timeout = cmp.Or(o.Timeout, 30*time.Second)
	o.Version = cmp.Or(o.Version, 1)
	o.OldestVersion = cmp.Or(o.OldestVersion, 1)
	o.HashEvery = cmp.Or(o.HashEvery, 1024)
	o.SessionIdle = cmp.Or(o.SessionIdle, 10*time.Minute)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	if o.OldestVersion > o.Version {
		return o, fmt.Errorf("the option OldestVersion is %d, above Version %d", o.OldestVersion, o.Version)
	}
	if o.Timeout < time.Millisecond {
		return o, fmt.Errorf("the option Timeout must be at least 1ms, not %v", o.Timeout)
	}
	if o.SessionIdle < time.Second || o.SessionIdle > 24*time.Hour {
		return o, fmt.Errorf("the option SessionIdle must be from 1s to 24h, not %v", o.SessionIdle)
	}
	return o, nil
}

func parseEndpoint(endpoint string) (network, address string, err error) {
	if path, ok := strings.CutPrefix(endpoint, "unix:"); ok && path != "" {
		return "unix", path, nil
	}
	host, port, _ := net.SplitHostPort(endpoint)
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 || host == "" {
		return "", "", fmt.Errorf("the sidecar's endpoint must be HOST:PORT or unix:PATH, not %q", endpoint)
	}
	return "tcp", endpoint, nil
}

// dial returns a client that connects on first use, and again after a break. It has a dialer of its own, so
// that no proxy from the environment comes between the app and its sidecar.
func dial(endpoint string) (*grpc.ClientConn, error) {
	network, address, err := parseEndpoint(endpoint)
	if err != nil {
		return nil, err
	}
	return grpc.NewClient("passthrough:///sidecar",
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, address)
		}),
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: firstPause, Multiplier: 2, MaxDelay: lastPause},
			MinConnectTimeout: 20 * time.Second,
		}),
		grpc.WithStaticStreamWindowSize(windowBytes),
		grpc.WithStaticConnWindowSize(2*windowBytes),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)),
	)
}

// pause waits after so many failures in a row. It returns false if ctx ends first.
func pause(ctx context.Context, failures int) bool {
	select {
	case <-time.After(min(firstPause<<min(failures, 10), lastPause)):
		return true
	case <-ctx.Done():
		return false
	}
}
