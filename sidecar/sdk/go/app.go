// What the app implements.

package frappe

import (
	"cmp"
	"io"
	"time"
)

// A StateMachine is a state that changes only by applying the log. R is the result of a command. It may also
// implement [Hasher], [Durable], [Checkpointer], [Timers] and [Migrator].
//
// The replica calls one method at a time, and never during a read, so the state needs no lock of its own. A
// method must not call the replica. An error or a panic in any method but Snapshot stops the replica.
type StateMachine[R any] interface {
	// Apply applies one command. The new state must follow from the old one and the entry alone: no clock,
	// no randomness, and no order of a map. The error is for faults such as a broken disk. Refuse a bad
	// command in the result instead, or it will stop every member.
	Apply(entry Entry) (R, error)

	// Snapshot freezes the state as it is now. WriteTo is then called once, on another goroutine, while
	// later entries are applied.
	Snapshot() (io.WriterTo, error)

	// Restore replaces the whole state with the snapshot's, or with the empty state if snapshot is nil. If
	// reading fails, return that error, and Restore is called again.
	Restore(snapshot *Snapshot) error
}

// A Hasher lets the members compare their states, which catches an Apply that is not deterministic.
type Hasher interface {
	// StateHash returns at most 64 bytes that are equal for equal states.
	StateHash() []byte
}

// A Durable state has storage of its own, and resumes from there after a restart. Its Restore must store the
// snapshot's cursor atomically with the new contents.
type Durable interface {
	// Storage names the place of the state, such as its path. The sidecar refuses a second app with the same
	// name, since both would apply the log to it.
	Storage() string
	// DurableCursor returns the cursor that was last stored, or the zero Cursor.
	DurableCursor() Cursor
	// Flush stores all that was applied, atomically with this cursor. None of it is speculative.
	Flush(committed Cursor) error
}

// A Checkpointer can undo speculative entries. Any other state is rolled back by a restore and a replay.
type Checkpointer interface {
	// Checkpoint returns a function that undoes all that is applied after this call, or nil if it cannot.
	// The function is dropped unused once those entries have committed.
	Checkpoint() (rollback func() error, err error)
}

// Timers is a state with deadlines. Every member calls Tick at the same place in the log.
type Timers interface {
	// NextDeadline returns the state's earliest deadline, or the zero Time if it has none.
	NextDeadline() time.Time
	// Tick acts on every deadline at or before the tick's timestamp. It is called only if there is one.
	Tick(tick Tick) error
}

// A Migrator changes its state when the group's app version rises. Every member does so at the same place in
// the log, before the first command of the new version.
type Migrator interface {
	// Migrations returns a function for each version that needs one, from 2 through [Options.Version]. The
	// empty state is of version 1, so a new group runs them all. They must be as deterministic as Apply.
	Migrations() map[uint64]func(Migration) error
}

// An Entry is one command, in its place in the log.
type Entry struct {
	Cursor Cursor
	// Command holds the bytes that were proposed. The state may keep them.
	Command []byte
	// Timestamp is in UTC. It is the same on every member, and never earlier than that of the entry before.
	Timestamp time.Time
	// Version is the app version that was in force when the command was committed. A command must do the
	// same at each replay, so keep the old behaviour for entries of an older version.
	Version uint64
	// Speculative says that the entry may yet be rolled back. Members see this differently, so the state
	// must not depend on it.
	Speculative bool
}

// A Tick is an entry that only says that time has passed. Its fields mean the same as those of an [Entry].
type Tick struct {
	Cursor      Cursor
	Timestamp   time.Time
	Version     uint64
	Speculative bool
}

// A Migration is the place in the log at which the group's app version rises. It is never speculative.
type Migration struct {
	// Cursor is the same for all the migrations of a rise that passes several versions.
	Cursor    Cursor
	Timestamp time.Time
	// Version is the one that this migration leads to.
	Version uint64
}

// A Cursor is a place in history: just after the entry at Position.
type Cursor struct {
	// Epoch rises when the group is restored or recovered.
	Epoch    uint64
	Position uint64
	// Branch tells apart rival histories at one position.
	Branch uint64
}

// Compare orders two committed cursors, as [cmp.Compare] does. A later epoch is past all of an earlier one.
func (c Cursor) Compare(other Cursor) int {
	return cmp.Or(cmp.Compare(c.Epoch, other.Epoch), cmp.Compare(c.Position, other.Position))
}

// A Snapshot reads the bytes that some member's [StateMachine.Snapshot] wrote. If the download breaks off,
// Read fails. It never just ends early.
type Snapshot struct {
	io.Reader
	// Cursor is that of the last entry that the state includes.
	Cursor Cursor
}

// WriteFunc lets [StateMachine.Snapshot] return a function that encodes the frozen state as it is sent.
type WriteFunc func(w io.Writer) error

// WriteTo calls f.
func (f WriteFunc) WriteTo(w io.Writer) (int64, error) {
	counter := &countingWriter{Writer: w}
	err := f(counter)
	return counter.written, err
}

type countingWriter struct {
	io.Writer
	written int64
}

func (w *countingWriter) Write(data []byte) (int, error) {
	count, err := w.Writer.Write(data)
	w.written += int64(count)
	return count, err
}
