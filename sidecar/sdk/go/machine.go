// The app's state and its place in history. No I/O and no locks.

package frappe

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"
	"unicode/utf8"

	"frappe.dev/sdk/frappev1"
)

// The sidecar's limits.
const (
	maxHashBytes  = 64
	maxMigrations = 1024
)

// A machine has applied the log through applied. Through committed that is final. What lies between is
// speculative, and is covered by checkpoints if the app offers them.
type machine[R any] struct {
	app                StateMachine[R]
	storage            string
	migrations         map[uint64]func(Migration) error
	applied, committed Cursor
	checkpoints        []checkpoint
}

type checkpoint struct {
	at       Cursor
	rollback func() error
}

// newMachine refuses an app that has only a part of an optional interface, which Go would silently ignore.
func newMachine[R any](app StateMachine[R], version uint64) (*machine[R], error) {
	migrations, err := migrationsOf(app, version)
	if err != nil {
		return nil, err
	}
	m := &machine[R]{app: app, migrations: migrations}
	switch app := app.(type) {
	case Durable:
		if m.storage = app.Storage(); m.storage == "" || !utf8.ValidString(m.storage) {
			return nil, errors.New("a durable state machine must name its storage, in UTF-8")
		}
		m.reset(app.DurableCursor())
	case interface{ DurableCursor() Cursor }, interface{ Flush(Cursor) error }:
		return nil, errors.New("a durable state machine needs all of Storage, DurableCursor and Flush")
	}
	switch app.(type) {
	case Timers:
	case interface{ NextDeadline() time.Time }, interface{ Tick(Tick) error }:
		return nil, errors.New("timers need both NextDeadline() time.Time and Tick(frappe.Tick) error")
	}
	return m, nil
}

func migrationsOf(app any, version uint64) (map[uint64]func(Migration) error, error) {
	migrator, ok := app.(Migrator)
	if !ok {
		if value := reflect.ValueOf(app); value.IsValid() && value.MethodByName("Migrations").IsValid() {
			return nil, errors.New("Migrations must return map[uint64]func(frappe.Migration) error")
		}
		return nil, nil
	}
	migrations := maps.Clone(migrator.Migrations())
	if len(migrations) > maxMigrations {
		return nil, fmt.Errorf("an app may have %d migrations, not %d", maxMigrations, len(migrations))
	}
	for _, to := range slices.Sorted(maps.Keys(migrations)) {
		switch {
		case to < 2:
			return nil, fmt.Errorf("there can be no migration to version %d: the empty state is of 1", to)
		case to > version:
			return nil, fmt.Errorf("there is a migration to version %d, but Version is %d", to, version)
		case migrations[to] == nil:
			return nil, fmt.Errorf("the migration to version %d is nil", to)
		}
	}
	return migrations, nil
}

func (m *machine[R]) apply(entry Entry) (result R, err error) {
	err = m.advance(entry.Cursor, entry.Speculative, func() error {
		return guard("Apply", entry.Cursor, func() (err error) {
			result, err = m.app.Apply(entry)
			return err
		})
	})
	if crashed, ok := err.(*crash); ok {
		crashed.skippable = true
	}
	return result, err
}

func (m *machine[R]) tick(tick Tick) error {
	return m.advance(tick.Cursor, tick.Speculative, func() error {
		return guard("Tick", tick.Cursor, func() error {
			if timers, ok := m.app.(Timers); ok {
				if deadline := timers.NextDeadline(); !deadline.IsZero() && !deadline.After(tick.Timestamp) {
					return timers.Tick(tick)
				}
			}
			return nil
		})
	})
}

// migrate runs the migrations to the versions after previous, through that of the rise.
func (m *machine[R]) migrate(previous uint64, rise Migration) error {
	return m.advance(rise.Cursor, false, func() error {
		for _, to := range m.migrationVersions() {
			if to <= previous || to > rise.Version {
				continue
			}
			run := func() error { return m.migrations[to](Migration{rise.Cursor, rise.Timestamp, to}) }
			if err := guard(fmt.Sprint("migration to version ", to), rise.Cursor, run); err != nil {
				return err
			}
		}
		return nil
	})
}

func (m *machine[R]) migrationVersions() []uint64 { return slices.Sorted(maps.Keys(m.migrations)) }

func (m *machine[R]) blank(at Cursor) error { return m.advance(at, false, func() error { return nil }) }

// advance moves on by one position. If the app fails at an entry that is committed, that is a crash: it will
// fail there again after a restart. A speculative entry may get another position, or none.
func (m *machine[R]) advance(to Cursor, speculative bool, call func() error) error {
	if to.Position != m.applied.Position+1 {
		return fmt.Errorf("the sidecar sent position %d after %d", to.Position, m.applied.Position)
	}
	if err := call(); err != nil {
		if failure, ok := err.(*appError); ok && !speculative {
			return &crash{appError: failure}
		}
		return err
	}
	m.applied = to
	if !speculative {
		m.commit(to)
	}
	return nil
}

// settled reports whether none of the state is speculative.
func (m *machine[R]) settled() bool { return m.applied.Position == m.committed.Position }

func (m *machine[R]) reset(to Cursor) { m.applied, m.committed, m.checkpoints = to, to, nil }

func (m *machine[R]) checkpoint() error {
	app, ok := m.app.(Checkpointer)
	if !ok {
		return nil
	}
	return guard("Checkpoint", m.applied, func() error {
		rollback, err := app.Checkpoint()
		if rollback != nil {
			m.checkpoints = append(m.checkpoints, checkpoint{m.applied, rollback})
		}
		return err
	})
}

func (m *machine[R]) commit(through Cursor) {
	if through.Position >= m.applied.Position {
		m.reset(m.applied)
		return
	}
	m.committed = through
	for len(m.checkpoints) > 1 && m.checkpoints[1].at.Position <= through.Position {
		m.checkpoints = m.checkpoints[1:]
	}
}

// rollBack drops what is speculative. It returns false if no checkpoint lies far enough back, so that the
// state must be restored instead.
func (m *machine[R]) rollBack() (bool, error) {
	if m.settled() {
		m.checkpoints = nil
		return true, nil
	}
	if len(m.checkpoints) == 0 || m.checkpoints[0].at.Position > m.committed.Position {
		return false, nil
	}
	first := m.checkpoints[0]
	m.reset(first.at)
	return true, guard("rollback", first.at, first.rollback)
}

func (m *machine[R]) flush() error {
	app, ok := m.app.(Durable)
	if !ok {
		return nil
	}
	return guard("Flush", m.committed, func() error { return app.Flush(m.committed) })
}

func (m *machine[R]) follow() *frappev1.Follow {
	return &frappev1.Follow{Applied: m.applied.proto(), Committed: m.committed.proto()}
}

// progress answers a report. Without one, it returns what the app may send unasked.
func (m *machine[R]) progress(report *frappev1.Report) (*frappev1.Progress, error) {
	progress := &frappev1.Progress{Report: report.GetId(), Committed: m.committed.proto()}
	err := guard("DurableCursor, NextDeadline or StateHash", m.applied, func() error {
		if app, ok := m.app.(Durable); ok {
			progress.Durable = app.DurableCursor().proto()
		}
		if app, ok := m.app.(Timers); ok {
			progress.DeadlineMicros = deadlineMicros(app.NextDeadline())
		}
		if app, ok := m.app.(Hasher); ok && report.GetWithHash() && m.settled() {
			progress.StateHash = append([]byte(nil), app.StateHash()...)
		}
		if length := len(progress.StateHash); length > maxHashBytes {
			return fmt.Errorf("a hash may have %d bytes, not %d", maxHashBytes, length)
		}
		return nil
	})
	return progress, err
}

// deadlineMicros rounds up, because a tick that came a fraction of a microsecond early would fire nothing.
func deadlineMicros(deadline time.Time) uint64 {
	if deadline.IsZero() {
		return 0
	}
	return uint64(max(1, deadline.Add(time.Microsecond-1).UnixMicro()))
}

func timeFromMicros(micros uint64) time.Time { return time.UnixMicro(int64(micros)).UTC() }

func cursorFromProto(c *frappev1.Cursor) Cursor {
	return Cursor{Epoch: c.GetEpoch(), Position: c.GetPosition(), Branch: c.GetBranch()}
}

func (c Cursor) proto() *frappev1.Cursor {
	if c == (Cursor{}) {
		return nil
	}
	return &frappev1.Cursor{Epoch: c.Epoch, Position: c.Position, Branch: c.Branch}
}
