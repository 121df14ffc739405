// The entries of the group's log, and what came of each.

package frappetest

import (
	"fmt"
	"time"
)

type stepKind int

const (
	commandStep stepKind = iota
	tickStep
	migrationStep
)

// The zero step stands for the empty log.
type step struct {
	kind      stepKind
	position  uint64
	timestamp time.Time
	// version is the one in force. A migration leads from there to risesTo.
	version, risesTo uint64
	command          []byte
}

// A record is a step, with its result and the state after it on one replica.
type record[R any] struct {
	step   step
	result R
	view   view
}

func (s step) String() string {
	switch {
	case s.position == 0:
		return "position 0 (the empty state)"
	case s.kind == tickStep:
		return fmt.Sprintf("position %d (the tick at %s)", s.position, s.timestamp.Format(time.RFC3339Nano))
	case s.kind == migrationStep:
		return fmt.Sprintf("position %d (the migration from version %d to %d)",
			s.position, s.version, s.risesTo)
	}
	return fmt.Sprintf("position %d (the command %s, of version %d)",
		s.position, excerpt(s.command, 0), s.version)
}

// annotate adds the step to one of the app's errors, and passes nil through.
func (s step) annotate(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("at %v, %w", s, err)
}
