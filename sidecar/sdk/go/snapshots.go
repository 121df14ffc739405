// Carries snapshots between the app and the sidecar in pieces, so that the SDK never holds a whole one.

package frappe

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"google.golang.org/grpc"

	"frappe.dev/sdk/frappev1"
)

const pieceBytes = 256 << 10

// save freezes the state and uploads it in the background. A failure is only logged: the sidecar asks again.
func (r *Replica[S, R]) save() {
	if !r.machine.settled() || !r.uploading.CompareAndSwap(false, true) {
		return
	}
	at := r.machine.committed
	var frozen io.WriterTo
	err := guard("Snapshot", at, func() (err error) {
		frozen, err = r.machine.app.Snapshot()
		return err
	})
	go func() {
		defer r.uploading.Store(false)
		if err == nil {
			err = upload(r.life, r.client, at, frozen)
		}
		if err != nil && r.Err() == nil {
			r.logPanic(err)
			r.options.Logger.Warn("a snapshot was not saved", "error", err)
		}
	}()
}

// upload calls WriteTo even if the sidecar is away, so that the app can free what it froze.
func upload(ctx context.Context, client frappev1.LogClient, at Cursor, frozen io.WriterTo) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var u uploader
	u.stream, u.err = client.SaveSnapshot(ctx)
	u.send(&frappev1.SaveSnapshotRequest{Part: &frappev1.SaveSnapshotRequest_Cursor{Cursor: at.proto()}})
	buffer := bufio.NewWriterSize(&u, pieceBytes)
	err := guard("Snapshot", at, func() error {
		_, err := frozen.WriteTo(buffer)
		return err
	})
	if err != nil && u.err == nil {
		return err
	}
	buffer.Flush() // Its error is u.err.
	u.send(&frappev1.SaveSnapshotRequest{Part: &frappev1.SaveSnapshotRequest_Length{Length: u.length}})
	if u.err != nil {
		return u.err
	}
	_, err = u.stream.CloseAndRecv()
	return err
}

// An uploader sends nothing more after its first error.
type uploader struct {
	stream grpc.ClientStreamingClient[frappev1.SaveSnapshotRequest, frappev1.SaveSnapshotResponse]
	length uint64
	err    error
}

func (u *uploader) send(request *frappev1.SaveSnapshotRequest) {
	if u.err != nil {
		return
	}
	// EOF means that the sidecar has ended the call, and its answer says why.
	if u.err = u.stream.Send(request); u.err == io.EOF {
		_, err := u.stream.CloseAndRecv()
		u.err = fmt.Errorf("the sidecar ended the upload: %v", err)
	}
}

func (u *uploader) Write(data []byte) (int, error) {
	for piece := range slices.Chunk(data, pieceBytes) {
		// gRPC may still look at a message after Send, and the app may use its buffer again.
		part := &frappev1.SaveSnapshotRequest_Data{Data: bytes.Clone(piece)}
		if u.send(&frappev1.SaveSnapshotRequest{Part: part}); u.err != nil {
			return 0, u.err
		}
	}
	u.length += uint64(len(data))
	return len(data), nil
}

// errDownload marks a failure that is not the app's, so that another attempt may succeed.
var errDownload = errors.New("the snapshot's download broke off")

// load replaces the state with the member's newest snapshot, and tries until that has worked.
func (r *Replica[S, R]) load() (Cursor, error) {
	for failures := 0; ; failures++ {
		at, err := download(r.life, r.client, r.machine.app.Restore)
		if !errors.Is(err, errDownload) {
			return at, err
		}
		if failures == 0 && r.Err() == nil {
			r.options.Logger.Warn("loading the snapshot again", "error", err)
		}
		if !pause(r.life, failures) {
			return at, r.Err()
		}
	}
}

func download(ctx context.Context, client frappev1.LogClient, restore func(*Snapshot) error) (Cursor, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := client.LoadSnapshot(ctx, &frappev1.LoadSnapshotRequest{})
	if err != nil {
		return Cursor{}, fmt.Errorf("%w: %v", errDownload, err)
	}
	first, err := stream.Recv()
	if err != nil && errorFromCall(err, stream.Trailer()).Reason == frappev1.Reason_REASON_NO_SNAPSHOT {
		return Cursor{}, guard("Restore", Cursor{}, func() error { return restore(nil) })
	}
	if first.GetSnapshot() == nil {
		return Cursor{}, fmt.Errorf("%w before its header: %v", errDownload, err)
	}
	at := cursorFromProto(first.GetSnapshot().Cursor)
	reader := &downloader{receive: stream.Recv, length: first.GetSnapshot().Length}
	err = guard("Restore", at, func() error { return restore(&Snapshot{Reader: reader, Cursor: at}) })
	// The sidecar may report damage only at the end, and then whatever the app made of the bytes is void.
	if _, broken := io.Copy(io.Discard, reader); broken != nil {
		return at, broken
	}
	return at, err
}

// A downloader holds back the last piece until the stream has ended well. So even a decoder that stops at its
// last byte, and never asks for EOF, cannot accept a damaged snapshot.
type downloader struct {
	receive          func() (*frappev1.LoadSnapshotResponse, error)
	length, received uint64
	piece            []byte
	err              error
}

func (d *downloader) Read(buffer []byte) (int, error) {
	for d.err == nil && (len(d.piece) == 0 || d.received >= d.length) {
		response, err := d.receive()
		d.received += uint64(len(response.GetData()))
		switch {
		case err == nil && d.received <= d.length && len(d.piece) == 0:
			d.piece = response.GetData()
		case err == io.EOF && d.received == d.length:
			d.err = io.EOF
		case err != nil || d.received > d.length:
			d.piece = nil
			d.err = fmt.Errorf("%w after %d of %d bytes: %v", errDownload, d.received, d.length, err)
		}
	}
	if len(d.piece) == 0 {
		return 0, d.err
	}
	count := copy(buffer, d.piece)
	d.piece = d.piece[count:]
	return count, nil
}
