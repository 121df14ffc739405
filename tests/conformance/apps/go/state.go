// The conformance app's state machine, as tests/conformance/README.md describes it.

package main

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	frappe "frappe.dev/sdk"
)

type state struct {
	Words  []string         `json:"words"`
	Timers map[string]int64 `json:"timers"`
	// Each is [NAME, DEADLINE, NOW].
	Fired   []json.RawMessage `json:"fired"`
	Ballast int               `json:"ballast"`
}

func emptyState() state {
	return state{Words: []string{}, Timers: map[string]int64{}, Fired: []json.RawMessage{}}
}

// frozen shares the two lists, which only grow. They are clipped, so that an append after a rollback does not
// write over what a reader still holds.
func (s state) frozen() state {
	return state{slices.Clip(s.Words), maps.Clone(s.Timers), slices.Clip(s.Fired), s.Ballast}
}

// machine lets one replica hold either kind of app.
type machine interface {
	frappe.StateMachine[int]
	frozen() state
}

type app struct {
	state
	salt, saltWord               string
	migrations                   []uint64
	offersCheckpoints, fragile   bool
	applied, restores, rollbacks atomic.Int64
}

func (a *app) Apply(entry frappe.Entry) (int, error) {
	a.applied.Add(1)
	verb, rest, hasRest := strings.Cut(string(entry.Command), " ")
	switch {
	case verb == "add" && hasRest:
		a.Words = append(a.Words, rest)
	case verb == "version" && !hasRest:
		a.Words = append(a.Words, fmt.Sprint("v", entry.Version))
	case verb == "salt" && !hasRest:
		a.Words = append(a.Words, "salt-"+a.saltWord)
	case verb == "crash" && !hasRest && a.fragile:
		return 0, errors.New("asked to crash")
	case verb == "timer":
		name, text, _ := strings.Cut(rest, " ")
		if millis, err := strconv.ParseUint(text, 10, 40); err == nil {
			a.Timers[name] = entry.Timestamp.UnixMicro() + int64(millis)*1000
		}
	case verb == "cancel":
		delete(a.Timers, rest)
	case verb == "slow":
		if millis, err := strconv.ParseUint(rest, 10, 16); err == nil {
			time.Sleep(time.Duration(millis) * time.Millisecond)
		}
	case verb == "ballast":
		if length, err := strconv.ParseUint(rest, 10, 40); err == nil {
			a.Ballast = int(length)
		}
	}
	return len(a.Words), nil
}

func (a *app) Migrations() map[uint64]func(frappe.Migration) error {
	migrations := map[uint64]func(frappe.Migration) error{}
	for _, version := range a.migrations {
		migrations[version] = func(migration frappe.Migration) error {
			a.Words = append(a.Words, fmt.Sprint("migrated-", migration.Version))
			return nil
		}
	}
	return migrations
}

func (a *app) NextDeadline() time.Time {
	if len(a.Timers) == 0 {
		return time.Time{}
	}
	return time.UnixMicro(slices.Min(slices.Collect(maps.Values(a.Timers))))
}

func (a *app) Tick(tick frappe.Tick) error {
	now := tick.Timestamp
	inOrder := func(x, y string) int {
		return cmp.Or(cmp.Compare(a.Timers[x], a.Timers[y]), cmp.Compare(x, y))
	}
	for _, name := range slices.SortedFunc(maps.Keys(a.Timers), inOrder) {
		if a.Timers[name] > now.UnixMicro() {
			break
		}
		fired, err := json.Marshal([]any{name, a.Timers[name], now.UnixMicro()})
		if err != nil {
			return err
		}
		a.Fired = append(a.Fired, fired)
		delete(a.Timers, name)
	}
	return nil
}

func (a *app) StateHash() []byte {
	return fmt.Appendf(nil, "%s%d %d", a.salt, len(a.Words), len(a.Fired))
}

func (a *app) Checkpoint() (func() error, error) {
	if !a.offersCheckpoints {
		return nil, nil
	}
	saved := a.frozen()
	return func() error {
		a.rollbacks.Add(1)
		a.state = saved
		return nil
	}, nil
}

// ballastBlock is a whole number of periods, so the ballast is this block over and over.
var ballastBlock = func() []byte {
	block := make([]byte, 251*256)
	for offset := range block {
		block[offset] = byte(offset % 251)
	}
	return block
}()

func (a *app) Snapshot() (io.WriterTo, error) {
	frozen := a.frozen()
	return frappe.WriteFunc(func(w io.Writer) error {
		err := json.NewEncoder(w).Encode(frozen)
		for left := frozen.Ballast; left > 0 && err == nil; left -= len(ballastBlock) {
			_, err = w.Write(ballastBlock[:min(left, len(ballastBlock))])
		}
		return err
	}), nil
}

func (a *app) Restore(snapshot *frappe.Snapshot) error {
	a.restores.Add(1)
	if a.state = emptyState(); snapshot == nil {
		return nil
	}
	reader := bufio.NewReader(snapshot)
	line, err := reader.ReadBytes('\n')
	if err != nil {
		return err
	}
	if err := json.Unmarshal(line, &a.state); err != nil {
		return err
	}
	buffer := make([]byte, len(ballastBlock))
	for left := a.Ballast; left > 0; left -= len(buffer) {
		block := buffer[:min(left, len(buffer))]
		if _, err := io.ReadFull(reader, block); err != nil {
			return err
		}
		if !bytes.HasPrefix(ballastBlock, block) {
			return errors.New("the snapshot's ballast is wrong")
		}
	}
	if _, err := reader.ReadByte(); err != io.EOF {
		return cmp.Or(err, errors.New("the snapshot goes on after its ballast"))
	}
	return nil
}

// A durableApp keeps its state and its cursor in one file.
type durableApp struct {
	*app
	path   string
	stored frappe.Cursor
}

type file struct {
	Cursor *frappe.Cursor
	State  *state
}

func openDurable(a *app, path string) (*durableApp, error) {
	d := &durableApp{app: a, path: path}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return d, nil
	} else if err != nil {
		return nil, err
	}
	return d, json.Unmarshal(data, &file{&d.stored, &d.state})
}

func (d *durableApp) Storage() string { return d.path }

func (d *durableApp) DurableCursor() frappe.Cursor { return d.stored }

func (d *durableApp) Flush(committed frappe.Cursor) error {
	data, err := json.Marshal(file{&committed, &d.state})
	if err != nil {
		return err
	}
	if err := os.WriteFile(d.path+".new", data, 0o644); err != nil {
		return err
	}
	d.stored = committed
	return os.Rename(d.path+".new", d.path)
}

func (d *durableApp) Restore(snapshot *frappe.Snapshot) error {
	if err := d.app.Restore(snapshot); err != nil {
		return err
	}
	if snapshot == nil {
		return d.Flush(frappe.Cursor{})
	}
	return d.Flush(snapshot.Cursor)
}
