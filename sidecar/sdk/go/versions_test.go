// App versions, migrations and blanks.

package frappe

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"frappe.dev/sdk/frappev1"
)

// A versioned state notes the version of everything that it is given.
type versioned struct {
	trail
	migrations []uint64
}

func (v *versioned) note(what string, at Cursor, version uint64) error {
	v.commands = append(v.commands, fmt.Sprintf("%d: %s v%d", at.Position, what, version))
	return nil
}

func (v *versioned) Apply(e Entry) (int, error) { return 0, v.note("command", e.Cursor, e.Version) }
func (v *versioned) NextDeadline() time.Time    { return time.UnixMicro(1) }
func (v *versioned) Tick(tick Tick) error       { return v.note("tick", tick.Cursor, tick.Version) }

func (v *versioned) Migrations() map[uint64]func(Migration) error {
	migrations := map[uint64]func(Migration) error{}
	for _, to := range v.migrations {
		migrations[to] = func(m Migration) error {
			return v.note(fmt.Sprint("migration at ", m.Timestamp.UnixMicro()), m.Cursor, m.Version)
		}
	}
	return migrations
}

func tickStep(position, version uint64) *frappev1.Step {
	tick := &frappev1.Tick{Cursor: at(position).proto(), TimestampMicros: 5, Version: version}
	return &frappev1.Step{Step: &frappev1.Step_Tick{Tick: tick}}
}

func migrateStep(position, previous, version uint64) *frappev1.Step {
	return &frappev1.Step{Step: &frappev1.Step_Migrate{Migrate: &frappev1.Migrate{
		Cursor: at(position).proto(), TimestampMicros: 5, Previous: previous, Version: version,
	}}}
}

func blankStep(position uint64) *frappev1.Step {
	return &frappev1.Step{Step: &frappev1.Step_Blank{Blank: &frappev1.Blank{Cursor: at(position).proto()}}}
}

// begin returns the stream of an app that is not ready yet, and a channel for the error of its Start.
func begin(t *testing.T, state StateMachine[int], options Options) (*attached, <-chan error) {
	s := &sidecar{streams: make(chan *attached, 8)}
	options.Endpoint, options.Logger = serve(t, s), slog.New(slog.DiscardHandler)
	started := make(chan error, 1)
	go func() {
		_, err := Start(t.Context(), state, options)
		started <- err
	}()
	return <-s.streams, started
}

func TestEntriesCarryTheirVersionAndARiseRunsTheMigrationsThatItPasses(t *testing.T) {
	state := &versioned{migrations: []uint64{7, 5, 3, 2}}
	stream, _ := begin(t, state, Options{Version: 7, OldestVersion: 2})
	hello := must(stream.Recv()).Hello
	if hello.Version != 7 || hello.OldestVersion != 2 ||
		!slices.Equal(hello.Migrations, []uint64{2, 3, 5, 7}) {
		t.Fatalf("it began with %v", hello)
	}
	later := applyStep(4, 0, "")
	later.GetApply().Version = 6
	stream.send(applyStep(1, 0, ""), tickStep(2, 0), migrateStep(3, 2, 6), later, tickStep(5, 6),
		blankStep(6), &frappev1.Step{Step: &frappev1.Step_Report{Report: &frappev1.Report{Id: 1}}})
	answer := stream.until(func(r *frappev1.AttachRequest) bool { return r.Progress.GetReport() == 1 })
	want := []string{
		"1: command v1", "2: tick v1", "3: migration at 5 v3", "3: migration at 5 v5", "4: command v6",
		"5: tick v6",
	}
	if !slices.Equal(state.commands, want) || cursorFromProto(answer.Progress.Committed) != at(6) {
		t.Fatalf("it has %q, at %v", state.commands, answer.Progress.Committed)
	}
}

func TestTheCallerOfASkippedCommandIsToldThatItsResultIsLost(t *testing.T) {
	replica, _, stream := start(t, Options{})
	pending := must(replica.Submit(t.Context(), []byte("panic")))
	stream.send(blankStep(1), &frappev1.Step{Step: &frappev1.Step_Done{Done: &frappev1.Done{Through: 1}}})
	if _, err := pending.Wait(t.Context()); !errors.Is(err, ErrResultLost) || replica.Cursor() != at(1) {
		t.Fatalf("it got %v, at %v", err, replica.Cursor())
	}
}

func TestAnAppThatIsOlderThanTheGroupStopsWithTheSidecarsMessage(t *testing.T) {
	stream, started := begin(t, &trail{}, Options{})
	stream.SetTrailer(metadata.Pairs("frappe-reason", "REASON_APP_VERSION"))
	stream.end <- status.Error(codes.FailedPrecondition, "the group is at version 2")
	err := <-started
	wantError(t, err, "the group is at version 2")
	failure, ok := errors.AsType[*Error](err)
	if !ok || failure.Reason != frappev1.Reason_REASON_APP_VERSION {
		t.Fatalf("it stopped with %#v", err)
	}
}

type mistyped struct{ trail }

func (*mistyped) Migrations() map[int]func(Migration) error { return nil }

type unfinished struct{ trail }

func (*unfinished) Migrations() map[uint64]func(Migration) error {
	return map[uint64]func(Migration) error{2: nil}
}

func TestVersionsAndMigrationsThatDoNotFitAreRefusedAtOnce(t *testing.T) {
	var many []uint64
	for to := range uint64(maxMigrations + 1) {
		many = append(many, to+2)
	}
	for text, state := range map[string]StateMachine[int]{
		"no migration to version 1":      &versioned{migrations: []uint64{1, 2}},
		"to version 4, but Version is 3": &versioned{migrations: []uint64{2, 4}},
		"1024 migrations, not 1025":      &versioned{migrations: many},
		"Migrations must return":         &mistyped{},
		"to version 2 is nil":            &unfinished{},
	} {
		_, err := Start(t.Context(), state, Options{Endpoint: "malformed", Version: 3})
		wantError(t, err, text)
	}
	wantError(t, Check(&trail{}, Options{OldestVersion: 2}), "OldestVersion is 2, above Version 1")
}
