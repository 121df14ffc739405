// Carries out the sidecar's steps. The message Step in log.proto says what each one asks for.

package frappe

import (
	"time"

	"frappe.dev/sdk/frappev1"
)

// A busy app reports this often, so that it is not taken for frozen. The sidecar's own request for a report
// may be behind a long backlog.
const progressInterval = time.Second

func (r *Replica[S, R]) carryOut(steps []*frappev1.Step) error {
	for _, step := range steps {
		if err := r.Err(); err != nil {
			return err
		}
		if err := r.step(step); err != nil {
			return err
		}
	}
	if _, ok := r.machine.app.(Timers); !ok {
		return nil
	}
	return r.change(func() error {
		progress, err := r.machine.progress(nil)
		if err == nil && progress.DeadlineMicros != r.lastDeadline {
			r.sendProgress(progress)
		}
		return err
	})
}

func (r *Replica[S, R]) step(step *frappev1.Step) error {
	switch step := step.Step.(type) {
	case *frappev1.Step_Apply:
		return r.change(func() error { return r.apply(step.Apply) })
	case *frappev1.Step_Tick:
		tick := Tick{
			Cursor:      cursorFromProto(step.Tick.Cursor),
			Timestamp:   timeFromMicros(step.Tick.TimestampMicros),
			Version:     max(step.Tick.Version, 1),
			Speculative: step.Tick.Speculative,
		}
		return r.change(func() error { return r.machine.tick(tick) })
	case *frappev1.Step_Migrate:
		rise := Migration{
			Cursor:    cursorFromProto(step.Migrate.Cursor),
			Timestamp: timeFromMicros(step.Migrate.TimestampMicros),
			Version:   step.Migrate.Version,
		}
		return r.change(func() error { return r.machine.migrate(step.Migrate.Previous, rise) })
	case *frappev1.Step_Blank:
		return r.change(func() error { return r.machine.blank(cursorFromProto(step.Blank.Cursor)) })
	case *frappev1.Step_Done:
		r.commands.done(step.Done.Through)
	case *frappev1.Step_Failed:
		r.commands.fail(step.Failed.Number, errorFromFailure(step.Failed.Failure))
	case *frappev1.Step_ReadReady:
		r.reads.admit(step.ReadReady.Through, &r.stateLock)
	case *frappev1.Step_Ready:
		r.view.set(r.machine.committed, true)
	case *frappev1.Step_Report:
		return r.change(func() error { return r.report(step.Report) })
	case *frappev1.Step_Remember:
		r.memo = step.Remember.Memo
	case *frappev1.Step_Flush:
		return r.change(r.machine.flush)
	case *frappev1.Step_Save:
		return r.change(func() error { r.save(); return nil })
	case *frappev1.Step_Restore:
		return r.restore()
	case *frappev1.Step_Granted:
		r.claims.grant(step.Granted)
	case *frappev1.Step_Checkpoint:
		return r.change(r.machine.checkpoint)
	case *frappev1.Step_Commit:
		return r.change(func() error { r.machine.commit(cursorFromProto(step.Commit.Cursor)); return nil })
	case *frappev1.Step_Rollback:
		return r.rollBack()
	}
	return nil
}

// change runs work while nobody reads the state. If work fails, the state is void before the lock is free, so
// that nobody sees what a half-applied command left behind. The caller must then stop the replica.
func (r *Replica[S, R]) change(work func() error) error {
	r.stateLock.Lock()
	defer r.stateLock.Unlock()
	if err := r.Err(); err != nil {
		return err
	}
	if err := work(); err != nil {
		r.void = true
		r.view.set(r.machine.committed, false)
		return err
	}
	_, ready := r.view.get()
	r.view.set(r.machine.committed, ready && !r.void)
	return nil
}

func (r *Replica[S, R]) apply(apply *frappev1.Apply) error {
	entry := Entry{
		Cursor:      cursorFromProto(apply.Cursor),
		Timestamp:   timeFromMicros(apply.TimestampMicros),
		Version:     max(apply.Version, 1),
		Speculative: apply.Speculative,
	}
	for index, command := range apply.Commands {
		entry.Command = command
		result, err := r.machine.apply(entry)
		if err != nil {
			return err
		}
		if index < len(apply.Numbers) && apply.Numbers[index] != 0 {
			r.commands.keepResult(apply.Numbers[index], result, entry.Speculative)
		}
		if time.Since(r.lastProgress) >= progressInterval {
			if err := r.report(nil); err != nil {
				return err
			}
		}
		if err := r.Err(); err != nil {
			return err
		}
		entry.Cursor.Position++
	}
	return nil
}

func (r *Replica[S, R]) report(report *frappev1.Report) error {
	progress, err := r.machine.progress(report)
	if err == nil {
		r.sendProgress(progress)
	}
	return err
}

func (r *Replica[S, R]) sendProgress(progress *frappev1.Progress) {
	r.lastDeadline, r.lastProgress = progress.DeadlineMicros, time.Now()
	r.outbox.push(&frappev1.AttachRequest{Progress: progress})
}

func (r *Replica[S, R]) rollBack() error {
	var rolledBack bool
	err := r.change(func() (err error) {
		if rolledBack, err = r.machine.rollBack(); rolledBack && err == nil {
			return r.follow()
		}
		return err
	})
	if err != nil || rolledBack {
		return err
	}
	return r.restore()
}

func (r *Replica[S, R]) restore() error {
	if err := r.change(func() error { r.void = true; return nil }); err != nil {
		return err
	}
	r.commands.dropResults()
	at, err := r.load()
	if err != nil {
		return err
	}
	return r.change(func() error {
		r.void = false
		r.machine.reset(at)
		return r.follow()
	})
}

// follow tells the sidecar where the state is after it was wound back, and what its deadline is now.
func (r *Replica[S, R]) follow() error {
	r.outbox.push(&frappev1.AttachRequest{Follow: r.machine.follow()})
	return r.report(nil)
}
