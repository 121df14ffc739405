package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	frappe "frappe.dev/sdk"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func at(offsetMillis int64) time.Time { return time.UnixMilli(1_800_000_000_000 + offsetMillis).UTC() }

func apply(s *State, now int64, c Command) Reply {
	entry := frappe.Entry{Cursor: frappe.Cursor{Epoch: 1}, Command: must(json.Marshal(c)), Timestamp: at(now)}
	return must(s.Apply(entry))
}

func acquire(name, id string, ttl, wait int64) Command {
	return Command{"acquire", name, Arguments{Request: id, TTLMillis: ttl, WaitMillis: wait}}
}

func renew(name, token string, ttl int64) Command {
	return Command{"renew", name, Arguments{Token: token, TTLMillis: ttl}}
}

func release(name, token string) Command { return Command{"release", name, Arguments{Token: token}} }

func next(name, id string, count int64) Command {
	return Command{"next", name, Arguments{Request: id, Count: count}}
}

func want(t *testing.T, status int, reply Reply) object {
	t.Helper()
	if reply.Status != status {
		t.Fatalf("got %v, want status %d", reply, status)
	}
	body, _ := reply.Body.(object)
	return body
}

func tokenOf(t *testing.T, reply Reply) string {
	t.Helper()
	return want(t, 200, reply)["token"].(string)
}

func TestALockIsHeldUntilItsTTLEndsEvenIfNoTickComes(t *testing.T) {
	s := NewState(NewWatchers())
	first := tokenOf(t, apply(s, 0, acquire("db", "a", 1000, 0)))
	want(t, 409, apply(s, 999, acquire("db", "b", 1000, 0)))
	second := tokenOf(t, apply(s, 1000, acquire("db", "c", 1000, 0)))
	want(t, 409, apply(s, 1000, renew("db", first, 1000)))
	if want(t, 200, apply(s, 1000, release("db", first)))["released"] != false || second <= first {
		t.Fatalf("%s followed %s, and the lock is %v", second, first, s.Lock("db"))
	}
}

func TestARenewalMovesTheDeadlineButNeverBack(t *testing.T) {
	s := NewState(NewWatchers())
	token := tokenOf(t, apply(s, 0, acquire("db", "a", 1000, 0)))
	want(t, 200, apply(s, 500, renew("db", token, 5000)))
	want(t, 200, apply(s, 600, renew("db", token, 1000)))
	if !s.NextDeadline().Equal(at(5500)) {
		t.Fatalf("the deadline is %v", s.NextDeadline())
	}
	must(0, s.Tick(frappe.Tick{Timestamp: at(5500)}))
	if want(t, 200, s.Lock("db"))["held"] != false || !s.NextDeadline().IsZero() {
		t.Fatalf("after its deadline the lock is %v", s.Lock("db"))
	}
}

func TestWaitersGetTheLockInOrderUnlessTheyHaveGivenUp(t *testing.T) {
	s := NewState(NewWatchers())
	token := tokenOf(t, apply(s, 0, acquire("db", "holder", 1000, 0)))
	want(t, 202, apply(s, 0, acquire("db", "hasty", 1000, 300)))
	want(t, 202, apply(s, 0, acquire("db", "first", 1000, 9000)))
	want(t, 202, apply(s, 0, acquire("db", "second", 1000, 9000)))
	want(t, 202, apply(s, 100, acquire("db", "first", 1000, 9000)))
	woken, stop := s.watchers.Watch("first")
	defer stop()

	must(0, s.Tick(frappe.Tick{Timestamp: s.NextDeadline()}))
	want(t, 409, s.Outcome("hasty"))
	want(t, 200, apply(s, 400, release("db", token)))
	want(t, 200, s.Outcome("first"))
	want(t, 202, s.Outcome("second"))
	if len(woken) != 1 || !s.NextDeadline().Equal(at(1400)) {
		t.Fatalf("%d wakings, and the deadline is %v", len(woken), s.NextDeadline())
	}
	must(0, s.Tick(frappe.Tick{Timestamp: at(1400)}))
	want(t, 200, s.Outcome("second"))
}

func TestARetryDoesNothingTwice(t *testing.T) {
	s := NewState(NewWatchers())
	for _, command := range []Command{acquire("db", "a", 1000, 0), next("ids", "b", 10)} {
		if first, again := apply(s, 0, command), apply(s, 0, command); !reflect.DeepEqual(first, again) {
			t.Fatalf("got %v, and then %v", first, again)
		}
	}
	want(t, 422, apply(s, 0, next("ids", "b", 11)))
	want(t, 409, apply(s, 1000, acquire("db", "a", 1000, 0)))
	later := rememberFor.Milliseconds()
	if first := want(t, 200, apply(s, later, next("ids", "b", 10)))["first"]; first != int64(11) {
		t.Fatalf("a request that was forgotten drew %v", first)
	}
}

func TestTokensGrowAcrossARestoreThatTookGrantsBack(t *testing.T) {
	s := NewState(NewWatchers())
	apply(s, 0, acquire("other", "a", 1000, 0))
	before := tokenOf(t, apply(s, 0, acquire("db", "b", 1000, 0)))
	must(0, s.Restore(nil))
	command := must(json.Marshal(acquire("db", "c", 1000, 0)))
	entry := frappe.Entry{Cursor: frappe.Cursor{Epoch: 2}, Command: command, Timestamp: at(0)}
	if after := tokenOf(t, must(s.Apply(entry))); after <= before {
		t.Fatalf("%s followed %s", after, before)
	}
}

func TestABadCommandIsAnsweredAndChangesNothing(t *testing.T) {
	s := NewState(NewWatchers())
	empty := s.StateHash()
	for _, command := range []Command{
		{}, acquire("a b", "a", 1000, 0), acquire("db", "", 1000, 0), acquire("db", "a", 0, 0),
		acquire("db", "a", 1<<62, 0), acquire("db", "a", 1000, -1), renew("db", "7", 1000),
		next("ids", "a", 0), {"next", "ids", Arguments{Request: "a", Count: 1, TTLMillis: 1000}},
	} {
		want(t, 400, apply(s, 0, command))
	}
	want(t, 400, must(s.Apply(frappe.Entry{Command: []byte("\xff")})))
	if !bytes.Equal(s.StateHash(), empty) {
		t.Fatal("the state changed")
	}
}

func TestAFullQueueRefusesAnotherWaiter(t *testing.T) {
	s := NewState(NewWatchers())
	for number := range 1 + maxWaiters {
		apply(s, 0, acquire("db", fmt.Sprint(number), 1000, 1000))
	}
	want(t, 429, apply(s, 0, acquire("db", "late", 1000, 1000)))
}

func restored(frozen io.WriterTo) *State {
	var buffer bytes.Buffer
	must(frozen.WriteTo(&buffer))
	s := NewState(NewWatchers())
	must(0, s.Restore(&frappe.Snapshot{Reader: &buffer}))
	return s
}

func TestAMemberThatLoadsASnapshotAnswersLikeOneThatDidNot(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	original, twin := NewState(NewWatchers()), NewState(NewWatchers())
	for step := range int64(2000) {
		// Coarse times make deadlines tie, and some ids come twice.
		now, name, id := step/10*100, fmt.Sprint(random.IntN(8)), fmt.Sprint(step-random.Int64N(2))
		command := acquire(name, id, 100+100*random.Int64N(3), 200*random.Int64N(4))
		if lock := original.locks[name]; lock != nil && step%5 == 0 {
			others := []Command{release(name, lock.Token), renew(name, lock.Token, 300), next(name, id, 2)}
			command = others[step%3]
		}
		// The snapshot is written only after the state has moved on.
		frozen := must(original.Snapshot())
		reply := apply(original, now, command)
		if step%37 == 0 {
			twin = restored(frozen)
		}
		if other := apply(twin, now, command); !reflect.DeepEqual(reply, other) ||
			!bytes.Equal(original.StateHash(), twin.StateHash()) ||
			original.NextDeadline() != twin.NextDeadline() {
			t.Fatalf("at step %d, one member answered %v and the other %v", step, reply, other)
		}
	}
}
