package frappe

import (
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"frappe.dev/sdk/frappev1"
)

// A trail is the commands that it has applied. Each returns how many there are.
type trail struct{ commands []string }

func (t *trail) Apply(entry Entry) (int, error) {
	t.commands = append(t.commands, string(entry.Command))
	if string(entry.Command) == "panic" {
		panic("a poisoned command")
	}
	return len(t.commands), nil
}

func (t *trail) Snapshot() (io.WriterTo, error) {
	frozen := slices.Clone(t.commands)
	return WriteFunc(func(w io.Writer) error { return json.NewEncoder(w).Encode(frozen) }), nil
}

func (t *trail) Restore(snapshot *Snapshot) error {
	if t.commands = nil; snapshot == nil {
		return nil
	}
	return json.NewDecoder(snapshot).Decode(&t.commands)
}

func (t *trail) Checkpoint() (func() error, error) {
	length := len(t.commands)
	return func() error { t.commands = t.commands[:length]; return nil }, nil
}

func at(position uint64) Cursor { return Cursor{Epoch: 1, Position: position, Branch: 7} }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

func TestARollbackGoesToTheLastCheckpointThatIsCommitted(t *testing.T) {
	for committed, kept := range map[uint64]uint64{1: 1, 2: 1, 3: 3, 4: 3, 5: 5} {
		app := &trail{}
		m := must(newMachine(app, 1))
		for position := uint64(1); position <= 5; position++ {
			if position == 2 || position == 4 {
				must(0, m.checkpoint())
			}
			must(m.apply(Entry{Cursor: at(position), Speculative: position > 1}))
		}
		m.commit(at(committed))
		if !must(m.rollBack()) || len(app.commands) != int(kept) || m.applied != at(kept) || !m.settled() {
			t.Errorf("with %d committed, it has %d commands at %v", committed, len(app.commands), m.applied)
		}
	}
}

func TestARollbackWithNoCheckpointFarEnoughBackNeedsARestore(t *testing.T) {
	m := must(newMachine(&trail{}, 1))
	must(m.apply(Entry{Cursor: at(1), Speculative: true}))
	must(0, m.checkpoint())
	if must(m.rollBack()) {
		t.Fatal("it kept a void entry")
	}
}

func TestAGapOrARepeatIsNotApplied(t *testing.T) {
	app := &trail{}
	m := must(newMachine(app, 1))
	must(m.apply(Entry{Cursor: at(1)}))
	for _, position := range []uint64{1, 3} {
		_, err := m.apply(Entry{Cursor: at(position)})
		wantError(t, err, "after 1")
	}
	if len(app.commands) != 1 {
		t.Fatalf("it applied %d commands", len(app.commands))
	}
}

type alarm struct {
	trail
	deadline time.Time
	rings    int
}

func (a *alarm) NextDeadline() time.Time { return a.deadline }

func (a *alarm) Tick(Tick) error {
	a.deadline, a.rings = time.Time{}, a.rings+1
	return nil
}

func TestATickReachesTheAppOnlyAtTheDeadlineThatItReported(t *testing.T) {
	app := &alarm{deadline: time.UnixMicro(100).Add(time.Nanosecond)}
	m := must(newMachine(app, 1))
	reported := must(m.progress(nil)).DeadlineMicros
	for index, rings := range []int{0, 1, 1} {
		now := timeFromMicros(reported - 1 + uint64(index))
		must(0, m.tick(Tick{Cursor: at(uint64(index + 1)), Timestamp: now}))
		if app.rings != rings || m.committed != at(uint64(index+1)) {
			t.Fatalf("after tick %d it has rung %d times, at %v", index+1, app.rings, m.committed)
		}
	}
}

type unnamed struct{ trail }

func (*unnamed) DurableCursor() Cursor { return at(9) }
func (*unnamed) Flush(Cursor) error    { return errors.New("the disk is gone") }

type named struct {
	unnamed
	name string
}

func (n *named) Storage() string { return n.name }

func TestADurableStateMustNameItsStorage(t *testing.T) {
	_, err := newMachine(&unnamed{}, 1)
	wantError(t, err, "needs all of Storage")
	_, err = newMachine(&named{}, 1)
	wantError(t, err, "must name its storage")

	m := must(newMachine(&named{name: "/data/db"}, 1))
	if m.applied != at(9) || m.committed != at(9) {
		t.Fatalf("it starts at %v", m.applied)
	}
	wantError(t, m.flush(), "Flush failed at position 9: the disk is gone")
}

type longHash struct{ trail }

func (*longHash) StateHash() []byte { return make([]byte, 65) }

func TestAHashThatIsTooLongIsTheAppsError(t *testing.T) {
	_, err := must(newMachine(&longHash{}, 1)).progress(&frappev1.Report{WithHash: true})
	wantError(t, err, "64 bytes, not 65")
}
