// Runs the state machine on several replicas with the SDK's test kit, which fails if they ever differ.

package main

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"frappe.dev/sdk/frappetest"
)

type kitGroup struct {
	*frappetest.Group[*State, Reply]
}

func newKitGroup(t *testing.T) kitGroup {
	return kitGroup{frappetest.New(t, func() *State { return NewState(NewWatchers()) }, frappetest.Options{})}
}

func (g kitGroup) execute(command Command) Reply { return g.Execute(must(json.Marshal(command))) }

func (g kitGroup) lock(name string) object {
	return frappetest.Read(g.Group, func(s *State) Reply { return s.Lock(name) }).Body.(object)
}

func TestEveryReplicaHandsAnExpiredLockToItsWaiter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newKitGroup(t)
		first := tokenOf(t, g.execute(acquire("db", "holder", 1000, 0)))
		want(t, 202, g.execute(acquire("db", "waiter", 5000, 9000)))
		g.Advance(time.Second)
		second := tokenOf(t, frappetest.Read(g.Group, func(s *State) Reply { return s.Outcome("waiter") }))
		if lock := g.lock("db"); second <= first || lock["expires"] != g.Now().Add(5*time.Second) {
			t.Fatalf("%s followed %s, and the lock is %v", second, first, lock)
		}
		g.Advance(5 * time.Second)
		if lock := g.lock("db"); lock["held"] != false {
			t.Fatalf("after its time the lock is %v", lock)
		}
	})
}

func TestTheReplicasAgreeThroughAMixOfCommandsAndTicks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, random, statuses := newKitGroup(t), rand.New(rand.NewPCG(1, 2)), map[int]int{}
		for step := range 150 {
			// Coarse times make deadlines tie, and some ids come twice.
			name, id := fmt.Sprint(random.IntN(8)), fmt.Sprint(step-random.IntN(2))
			command := acquire(name, id, 100+100*random.Int64N(3), 200*random.Int64N(4))
			if token, held := g.lock(name)["token"].(string); held && step%5 == 0 {
				command = []Command{release(name, token), renew(name, token, 300), next(name, id, 2)}[step%3]
			}
			statuses[g.execute(command).Status]++
			if step%50 == 49 {
				g.Advance(rememberFor)
			} else if step%10 == 9 {
				g.Advance(100 * time.Millisecond)
			}
		}
		if min(statuses[200], statuses[202], statuses[409], statuses[422]) == 0 {
			t.Fatalf("the mix misses a kind of reply: %v", statuses)
		}
	})
}
