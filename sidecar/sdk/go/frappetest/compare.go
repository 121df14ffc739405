// Compares what two replicas made of a step, and words the difference.

package frappetest

import (
	"bytes"
	"fmt"
	"reflect"

	"github.com/google/go-cmp/cmp"
)

// The usual causes of each kind of difference.
const (
	stepCauses = "the state reads a clock (use the entry's Timestamp), draws a random number (put it in " +
		"the command), depends on the order of a map (sort its keys), or shares a variable with other " +
		"states; or the snapshot lacks a field"
	restoreCauses = "the snapshot lacks a field (encoding/json leaves out unexported ones), or Restore " +
		"does not rebuild one, or rebuilds it in the order of a map"
	freezeCauses = "Snapshot does not copy a map or a slice that WriteTo reads later, or it writes a " +
		"map without sorting its keys"
	resetCauses  = "Restore keeps a part of the old state, as encoding/json does when it decodes into a map"
	readCauses   = "the snapshot lacks a field that the query reads, or the query follows a map's order"
	replayCauses = stepCauses + "; or a result shares memory with the state, which changed it later"

	releaseCauses = "the new release treats old entries differently (keep the old behaviour if the entry's " +
		"Version is old), or it changes the snapshot or the hash before its migration has run"
)

const excerptBytes = 120

func difference(where step, first, second, what, causes string) error {
	return fmt.Errorf("the states differ at %v.\n  - is %s\n  + is %s\n%s\nThe usual causes: %s.",
		where, first, second, what, causes)
}

// diff returns "" if the two values are equal.
func (r *release[R]) diff(a, b any) string {
	options := cmp.Options{cmp.Exporter(func(reflect.Type) bool { return true }), cmp.Options(r.Compare)}
	if cmp.Equal(a, b, options...) {
		return ""
	}
	return cmp.Diff(a, b, options...)
}

// diffRecords says what differs, or returns "".
func (r *release[R]) diffRecords(a, b record[R]) string {
	if diff := r.diff(a.result, b.result); diff != "" {
		return "The results differ:\n" + diff
	}
	return r.diffViews(a.view, b.view)
}

func (r *release[R]) diffViews(a, b view) string {
	switch {
	case !a.deadline.Equal(b.deadline):
		return fmt.Sprintf("The next deadlines differ:\n  - %v\n  + %v", a.deadline, b.deadline)
	case len(a.hash) > 0 && len(b.hash) > 0 && !bytes.Equal(a.hash, b.hash):
		return fmt.Sprintf("The hashes differ:\n  - %q\n  + %q", a.hash, b.hash)
	}
	return r.diffSnapshots(a.snapshot, b.snapshot)
}

func (r *release[R]) diffSnapshots(a, b []byte) string {
	if r.IgnoreSnapshots || bytes.Equal(a, b) || r.SameSnapshots != nil && r.SameSnapshots(a, b) {
		return ""
	}
	offset := 0
	for offset < min(len(a), len(b)) && a[offset] == b[offset] {
		offset++
	}
	from := max(0, offset-excerptBytes/2)
	return fmt.Sprintf("The snapshots differ from byte %d on:\n  - %s\n  + %s\n"+
		"If these stand for equal states, set the option SameSnapshots or IgnoreSnapshots.",
		offset, excerpt(a, from), excerpt(b, from))
}

// excerpt quotes a line's worth of data. Backquotes keep JSON readable.
func excerpt(data []byte, from int) string {
	end := min(len(data), from+excerptBytes)
	text := fmt.Sprintf("%#q", data[from:end])
	if from > 0 {
		text = "…" + text
	}
	if end < len(data) {
		text += "…"
	}
	return text
}
