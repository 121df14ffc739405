// One state in the group. Every call of the app's methods is here.

package frappetest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"runtime/debug"
	"slices"
	"time"

	frappe "frappe.dev/sdk"
)

// The sidecar's limit.
const maxHashBytes = 64

type replica[R any] struct {
	// name stands for the replica in a failure's message.
	name    string
	release *release[R]
	state   frappe.StateMachine[R]
}

// A view is all that can be seen of a state from outside.
type view struct {
	position uint64
	hash     []byte
	deadline time.Time
	snapshot []byte
}

func cursorAt(position uint64) frappe.Cursor {
	if position == 0 {
		return frappe.Cursor{}
	}
	return frappe.Cursor{Epoch: 1, Position: position}
}

// open returns a fresh replica, which it restores from the view's snapshot unless that is of the empty log.
func (r *release[R]) open(name string, from view) (*replica[R], error) {
	opened := &replica[R]{name, r, r.fresh()}
	err := frappe.Check(opened.state, frappe.Options{Version: r.Version, OldestVersion: r.OldestVersion})
	if durable, ok := opened.state.(frappe.Durable); ok && durable.DurableCursor() != (frappe.Cursor{}) {
		err = fmt.Errorf("a fresh state is at position %d: give each one storage of its own",
			durable.DurableCursor().Position)
	}
	if err == nil && from.position > 0 {
		err = opened.restore(from)
	}
	if err != nil {
		return nil, errors.Join(err, opened.close())
	}
	return opened, nil
}

func (r *replica[R]) close() error {
	if closer, ok := r.state.(io.Closer); ok {
		return r.guard("Close", closer.Close)
	}
	return nil
}

// guard turns a method's error or panic into an error that says whose it was.
func (r *replica[R]) guard(method string, call func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%s panicked in %s: %v\n%s", method, r.name, cause, debug.Stack())
		}
	}()
	if err := call(); err != nil {
		return fmt.Errorf("%s failed in %s: %w", method, r.name, err)
	}
	return nil
}

func (r *replica[R]) restore(from view) error {
	var snapshot *frappe.Snapshot
	if from.position > 0 {
		snapshot = &frappe.Snapshot{Reader: bytes.NewReader(from.snapshot), Cursor: cursorAt(from.position)}
	}
	return r.guard("Restore", func() error {
		if err := r.state.Restore(snapshot); err != nil {
			return err
		}
		return r.checkStored(cursorAt(from.position))
	})
}

// carryOut applies a step, and has a durable state store it. Only a command has a result.
func (r *replica[R]) carryOut(s step) (result R, err error) {
	r.release.moveWallClock(clockSkew)
	at := cursorAt(s.position)
	switch s.kind {
	case commandStep:
		command := bytes.Clone(s.command)
		entry := frappe.Entry{Cursor: at, Command: command, Timestamp: s.timestamp, Version: s.version}
		err = r.guard("Apply", func() (err error) {
			result, err = r.state.Apply(entry)
			return err
		})
	case tickStep:
		err = r.guard("Tick", func() error {
			if deadline := r.deadline(); deadline.IsZero() || deadline.After(s.timestamp) {
				return nil
			}
			tick := frappe.Tick{Cursor: at, Timestamp: s.timestamp, Version: s.version}
			return r.state.(frappe.Timers).Tick(tick)
		})
	case migrationStep:
		err = r.migrate(s)
	}
	if durable, ok := r.state.(frappe.Durable); ok && err == nil {
		err = r.guard("Flush", func() error {
			if err := durable.Flush(at); err != nil {
				return err
			}
			return r.checkStored(at)
		})
	}
	return result, err
}

func (r *replica[R]) migrate(s step) error {
	migrations := r.migrations(s.version, s.risesTo)
	for _, to := range slices.Sorted(maps.Keys(migrations)) {
		migration := frappe.Migration{Cursor: cursorAt(s.position), Timestamp: s.timestamp, Version: to}
		run := func() error { return migrations[to](migration) }
		if err := r.guard(fmt.Sprint("the migration to version ", to), run); err != nil {
			return err
		}
	}
	return nil
}

// migrations returns those that a rise from one version to another passes.
func (r *replica[R]) migrations(previous, version uint64) map[uint64]func(frappe.Migration) error {
	passed := map[uint64]func(frappe.Migration) error{}
	if migrator, ok := r.state.(frappe.Migrator); ok {
		for to, migration := range migrator.Migrations() {
			if previous < to && to <= version {
				passed[to] = migration
			}
		}
	}
	return passed
}

func (r *replica[R]) checkStored(want frappe.Cursor) error {
	if durable, ok := r.state.(frappe.Durable); ok && durable.DurableCursor() != want {
		return fmt.Errorf("it must store the cursor %+v, but DurableCursor returns %+v",
			want, durable.DurableCursor())
	}
	return nil
}

func (r *replica[R]) deadline() time.Time {
	if timers, ok := r.state.(frappe.Timers); ok {
		return timers.NextDeadline()
	}
	return time.Time{}
}

// freeze takes a snapshot, and returns the function that writes it out.
func (r *replica[R]) freeze() (write func() ([]byte, error)) {
	var frozen io.WriterTo
	err := r.guard("Snapshot", func() (err error) {
		frozen, err = r.state.Snapshot()
		return err
	})
	return func() ([]byte, error) {
		if err != nil {
			return nil, err
		}
		var buffer bytes.Buffer
		err := r.guard("the snapshot's WriteTo", func() error {
			_, err := frozen.WriteTo(&buffer)
			return err
		})
		return buffer.Bytes(), err
	}
}

func (r *replica[R]) look(position uint64) (seen view, err error) {
	seen.position = position
	err = r.guard("NextDeadline or StateHash", func() error {
		seen.deadline = r.deadline()
		if hasher, ok := r.state.(frappe.Hasher); ok {
			seen.hash = bytes.Clone(hasher.StateHash())
		}
		if len(seen.hash) > maxHashBytes {
			return fmt.Errorf("a hash may have %d bytes, not %d", maxHashBytes, len(seen.hash))
		}
		return nil
	})
	if err == nil {
		seen.snapshot, err = r.freeze()()
	}
	return seen, err
}

// record carries out a step, and notes all that came of it.
func (r *replica[R]) record(s step) (made record[R], err error) {
	made.step = s
	if made.result, err = r.carryOut(s); err == nil {
		made.view, err = r.look(s.position)
	}
	return made, s.annotate(err)
}
