// Each test plays the sidecar over real gRPC, to bring about what a real one does only rarely.

package frappe

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"frappe.dev/sdk/frappev1"
)

type sidecar struct {
	frappev1.UnimplementedLogServer
	streams   chan *attached
	downloads chan error
}

type attached struct {
	frappev1.Log_AttachServer
	end chan error
}

func (s *sidecar) Attach(stream frappev1.Log_AttachServer) error {
	end := make(chan error, 1)
	s.streams <- &attached{stream, end}
	select {
	case err := <-end:
		return err
	case <-stream.Context().Done():
		return nil
	}
}

// LoadSnapshot sends a whole snapshot, and then ends as the test says.
func (s *sidecar) LoadSnapshot(_ *frappev1.LoadSnapshotRequest, out frappev1.Log_LoadSnapshotServer) error {
	const data = `["a","b"]`
	header := &frappev1.Snapshot{Cursor: at(2).proto(), Length: uint64(len(data))}
	out.Send(&frappev1.LoadSnapshotResponse{Part: &frappev1.LoadSnapshotResponse_Snapshot{Snapshot: header}})
	out.Send(piece(data))
	return <-s.downloads
}

// until skips requests up to the first that is wanted.
func (a *attached) until(wanted func(*frappev1.AttachRequest) bool) *frappev1.AttachRequest {
	for {
		if request := must(a.Recv()); wanted(request) {
			return request
		}
	}
}

func (a *attached) send(steps ...*frappev1.Step) {
	must(0, a.Send(&frappev1.AttachResponse{Steps: steps}))
}

func applyStep(position, number uint64, command string) *frappev1.Step {
	return &frappev1.Step{Step: &frappev1.Step_Apply{Apply: &frappev1.Apply{
		Cursor: at(position).proto(), Commands: [][]byte{[]byte(command)}, Numbers: []uint64{number},
	}}}
}

func serve(t *testing.T, service frappev1.LogServer) string {
	listener, server := must(net.Listen("tcp", "127.0.0.1:0")), grpc.NewServer()
	frappev1.RegisterLogServer(server, service)
	go server.Serve(listener)
	t.Cleanup(server.Stop)
	return listener.Addr().String()
}

func start(t *testing.T, options Options) (*Replica[*trail, int], *sidecar, *attached) {
	s := &sidecar{streams: make(chan *attached, 8), downloads: make(chan error)}
	options.Endpoint, options.Logger = serve(t, s), cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	started := make(chan *Replica[*trail, int])
	go func() { started <- must(Start(t.Context(), &trail{}, options)) }()
	stream := <-s.streams
	must(stream.Recv())
	stream.send(&frappev1.Step{Step: &frappev1.Step_Ready{}})
	replica := <-started
	t.Cleanup(func() { replica.conn.Close(); replica.Close() })
	return replica, s, stream
}

func TestBadOptionsAreRefusedAtOnce(t *testing.T) {
	for _, endpoint := range []string{"127.0.0.1:7070", "[::1]:7070", "localhost:7070", "unix:/run/frappe"} {
		if _, _, err := parseEndpoint(endpoint); err != nil {
			t.Error(err)
		}
	}
	for _, endpoint := range []string{"http://127.0.0.1:7070", "7070", ":7070", "localhost", "unix:", "a:b"} {
		_, _, err := parseEndpoint(endpoint)
		wantError(t, err, "HOST:PORT or unix:PATH")
	}
	_, err := Start(t.Context(), &trail{}, Options{Endpoint: "7070", Timeout: 30})
	wantError(t, err, "at least 1ms, not 30ns")
}

func TestAnOldSidecarStopsTheStartAndNamesTheImage(t *testing.T) {
	_, err := Start(t.Context(), &trail{}, Options{Endpoint: serve(t, frappev1.UnimplementedLogServer{})})
	wantError(t, err, "needs a sidecar image of 0.3.0 or later")
}

func TestAFinalErrorStopsTheReplicaWithItsReason(t *testing.T) {
	replica, _, stream := start(t, Options{})
	stream.SetTrailer(metadata.Pairs("frappe-reason", "REASON_STORAGE_IN_USE"))
	stream.end <- status.Error(codes.FailedPrecondition, "the storage is in use")
	<-replica.Stopped()
	failure, _ := errors.AsType[*Error](replica.Err())
	if failure == nil || failure.Reason != frappev1.Reason_REASON_STORAGE_IN_USE || replica.IsReady() {
		t.Fatalf("it stopped with %v", replica.Err())
	}
}

func TestAfterABreakItSendsAgainAllThatIsUnanswered(t *testing.T) {
	replica, s, stream := start(t, Options{})
	pending := must(replica.Submit(t.Context(), []byte("mine")))
	stream.until(func(request *frappev1.AttachRequest) bool { return len(request.Proposals) > 0 })
	seen := make(chan int)
	go replica.Read(t.Context(), func(state *trail) { seen <- len(state.commands) })
	stream.until(func(request *frappev1.AttachRequest) bool { return request.Read > 0 })
	remember := &frappev1.Remember{Memo: []byte("memo")}
	stream.send(&frappev1.Step{Step: &frappev1.Step_Remember{Remember: remember}}, applyStep(1, 0, "theirs"))
	stream.end <- status.Error(codes.Unavailable, "restarting")

	stream = <-s.streams
	first := must(stream.Recv())
	if string(first.Hello.Memo) != "memo" || first.Hello.SentThrough != 1 ||
		first.Follow.Applied.Position != 1 || len(first.Proposals) != 1 || first.Read != 1 {
		t.Fatalf("it began with %v", first)
	}
	stream.send(
		applyStep(2, 1, "mine"),
		&frappev1.Step{Step: &frappev1.Step_Done{Done: &frappev1.Done{Through: 1}}},
		&frappev1.Step{Step: &frappev1.Step_ReadReady{ReadReady: &frappev1.ReadReady{Through: 1}}},
		applyStep(3, 0, "later"),
	)
	if result, length := must(pending.Wait(t.Context())), <-seen; result != 2 || length != 2 {
		t.Fatalf("the result is %d, and the read saw %d commands", result, length)
	}
}

func TestThePanicsStackIsInTheLogAndNotInTheError(t *testing.T) {
	var log strings.Builder
	replica, _, stream := start(t, Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	pending := must(replica.Submit(t.Context(), []byte("panic")))
	stream.send(applyStep(1, 1, "panic"))
	stream.until(isCrash)
	stream.end <- nil
	_, err := pending.Wait(t.Context())
	wantError(t, err, "a poisoned command; fix the app")
	if strings.Contains(err.Error(), "\n") || !strings.Contains(log.String(), "_test.go:") {
		t.Fatalf("the error is %q, and the log has %q", err, log.String())
	}
}

func TestAfterAPanicInApplyNobodyReadsTheState(t *testing.T) {
	replica, _, stream := start(t, Options{})
	pending := must(replica.Submit(t.Context(), []byte("panic")))
	stream.send(applyStep(1, 1, "panic"))
	stream.until(isCrash)
	stream.end <- nil
	_, err := pending.Wait(t.Context())
	wantError(t, err, "Apply panicked at position 1: a poisoned command")

	query := func(*trail) { t.Error("the query ran") }
	for _, err := range []error{replica.Read(t.Context(), query), replica.ReadLocal(t.Context(), query)} {
		if !errors.Is(err, ErrStopped) {
			t.Errorf("a read returned %v", err)
		}
	}
}

func TestARestoreIsRepeatedUntilADownloadIsIntactAndReadsWaitForIt(t *testing.T) {
	replica, s, stream := start(t, Options{})
	stream.send(&frappev1.Step{Step: &frappev1.Step_Restore{}})
	s.downloads <- status.Error(codes.DataLoss, "bad checksum")
	if replica.IsReady() {
		t.Fatal("it is ready in the middle of a restore")
	}
	go func() { s.downloads <- nil }()
	var commands []string
	must(0, replica.ReadLocal(t.Context(), func(state *trail) { commands = state.commands }))
	follow := stream.until(func(request *frappev1.AttachRequest) bool { return request.Follow != nil }).Follow
	if !slices.Equal(commands, []string{"a", "b"}) || cursorFromProto(follow.Committed) != at(2) {
		t.Fatalf("it has %v, and follows from %v", commands, follow)
	}
}

func TestASilentSidecarTimesOutCallsAndAFullQueueRefusesThem(t *testing.T) {
	replica, _, _ := start(t, Options{Timeout: 20 * time.Millisecond})
	_, err := replica.Execute(t.Context(), make([]byte, MaxCommandBytes+1))
	if OutcomeOf(err) != NotCommitted {
		t.Fatalf("a command that is too large got %v", err)
	}
	for range 7 {
		_, err := replica.Execute(t.Context(), make([]byte, MaxCommandBytes))
		if err != ErrTimeout || OutcomeOf(err) != Unknown {
			t.Fatalf("a command got %v", err)
		}
	}
	_, err = replica.Execute(t.Context(), make([]byte, MaxCommandBytes))
	if wantError(t, err, "too many commands"); OutcomeOf(err) != NotCommitted {
		t.Fatalf("its outcome is %v", OutcomeOf(err))
	}
	if err := replica.ReadAfter(t.Context(), at(1), func(*trail) {}); err != ErrTimeout {
		t.Fatalf("a read got %v", err)
	}
}

// hold runs task under a lease that is granted for so long, and never renewed.
func hold(r *Replica[*trail, int], stream *attached, millis uint64, task func(context.Context)) <-chan error {
	began, ended := make(chan Token), make(chan error, 1)
	go func() {
		lease := Lease{Name: "cron"}
		ended <- r.WithLease(context.Background(), lease, func(ctx context.Context, t Token) error {
			began <- t
			task(ctx)
			return nil
		})
	}()
	request := stream.until(func(request *frappev1.AttachRequest) bool { return len(request.Claims) > 0 })
	granted := &frappev1.Granted{Claim: request.Claims[0].Id, UntilMillis: request.ClockMillis + millis}
	stream.send(&frappev1.Step{Step: &frappev1.Step_Granted{Granted: granted}})
	<-began
	return ended
}

func TestALeaseIsLostByTheAppsOwnClockWhileTheSidecarIsSilent(t *testing.T) {
	replica, _, stream := start(t, Options{})
	ended := hold(replica, stream, 1000, func(ctx context.Context) { <-ctx.Done() })
	if err := <-ended; !errors.Is(err, ErrLeaseLost) {
		t.Fatalf("the caller got %v", err)
	}
	stream.until(func(request *frappev1.AttachRequest) bool { return slices.Contains(request.Releases, 1) })
}

func TestCloseEndsATaskAndThenDetaches(t *testing.T) {
	replica, _, stream := start(t, Options{})
	ended := hold(replica, stream, 60_000, func(ctx context.Context) { <-ctx.Done() })
	go replica.Close()
	stream.until(func(request *frappev1.AttachRequest) bool { return request.Detach })
	if err := <-ended; !errors.Is(err, ErrStopped) || errors.Is(err, ErrLeaseLost) {
		t.Fatalf("the caller got %v", err)
	}
}

func TestCloseDoesNotHandOnALeaseWhoseTaskStillRuns(t *testing.T) {
	replica, _, stream := start(t, Options{})
	hold(replica, stream, 60_000, func(context.Context) { <-t.Context().Done() })
	replica.Close()
	for request, err := stream.Recv(); err == nil; request, err = stream.Recv() {
		if request.Detach || len(request.Releases) > 0 {
			t.Fatalf("it sent %v", request)
		}
	}
}
