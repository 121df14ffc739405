// Runs the service on three members under `frappe dev`. FRAPPE_BIN names the frappe command.

package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

const patience = 90 * time.Second

type member struct {
	Name, Role           string
	Pid, AppPid, AppPort int
}

type group struct {
	t           *testing.T
	frappe, dir string
	members     []member
}

func until(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func startGroup(t *testing.T) *group {
	folder := t.TempDir()
	g := &group{t: t, frappe: os.Getenv("FRAPPE_BIN"), dir: filepath.Join(folder, "group")}
	if g.frappe == "" && os.Getenv("CI") != "" {
		t.Fatal("FRAPPE_BIN is not set, and in CI a skip is a failure")
	} else if g.frappe == "" {
		t.Skip("set FRAPPE_BIN to the path of the frappe command")
	}
	app := filepath.Join(folder, "locks")
	if output, err := exec.Command("go", "build", "-o", app, ".").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	dev := exec.Command(g.frappe, "dev", "--dir", g.dir, "--sidecar-arg=--log-limit-bytes=65536", "--", app)
	dev.Stdout, dev.Stderr = t.Output(), t.Output()
	must(0, dev.Start())
	t.Cleanup(func() {
		dev.Process.Signal(os.Interrupt)
		dev.Wait()
		if t.Failed() {
			for _, path := range must(filepath.Glob(filepath.Join(g.dir, "members/*/*.log"))) {
				t.Logf("%s:\n%s", path, must(os.ReadFile(path)))
			}
		}
	})
	g.awaitReady()
	return g
}

func (g *group) awaitReady() {
	until(g.t, "the group is ready", func() bool {
		var status struct {
			Phase   string
			Members []member
		}
		output, _ := exec.Command(g.frappe, "status", "--dir", g.dir, "-o", "json").Output()
		ready := json.Unmarshal(output, &status) == nil && status.Phase == "Ready"
		g.members = status.Members
		return ready
	})
}

// once sends a request to one member. The status is 0 if no answer came.
func (g *group) once(member int, request, body string) Reply {
	method, path, _ := strings.Cut(request, " ")
	url := fmt.Sprintf("http://127.0.0.1:%d%s", g.members[member%len(g.members)].AppPort, path)
	client := http.Client{Timeout: patience}
	response, err := client.Do(must(http.NewRequest(method, url, strings.NewReader(body))))
	if err != nil {
		return failure(0, err.Error())
	}
	defer response.Body.Close()
	var answer object
	if err := json.NewDecoder(response.Body).Decode(&answer); err != nil {
		return failure(0, err.Error())
	}
	return Reply{response.StatusCode, answer}
}

// send does as a client should: until it has an answer, it sends the same request to the next member.
func (g *group) send(member int, request, format string, values ...any) (reply Reply) {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		reply = g.once(member, request, fmt.Sprintf(format, values...))
		if reply.Status != 0 && reply.Status != 503 {
			break
		}
		member++
	}
	return reply
}

func (g *group) awaitWaiters(lock string, count float64) {
	until(g.t, "the acquire waits", func() bool {
		return want(g.t, 200, g.send(0, "GET /locks/"+lock, ""))["waiters"] == count
	})
}

func TestALockExpiresByATimerAndGoesToAClientThatWaitsOnAnotherMember(t *testing.T) {
	g := startGroup(t)
	const path = "POST /locks/db/acquire"
	first := tokenOf(t, g.send(0, path, `{"request": "a", "ttl_ms": 60000, "owner": "ann"}`))
	want(t, 409, g.send(1, path, `{"request": "b", "ttl_ms": 1000}`))
	want(t, 409, g.send(1, path, `{"request": "c", "ttl_ms": 1000, "wait_ms": 200}`))
	huge := strings.Repeat(" ", maxBodyBytes) + `{"request": "e", "ttl_ms": 1000}`
	for _, body := range []string{``, `[]`, `{"ttl": 1}`, `{"request": "d"}`, `{} {}`, huge} {
		want(t, 400, g.once(2, path, body))
	}

	replies := make(chan Reply)
	go func() { replies <- g.send(1, path, `{"request": "brief", "ttl_ms": 1000, "wait_ms": 60000}`) }()
	g.awaitWaiters("db", 1)
	go func() { replies <- g.send(2, path, `{"request": "last", "ttl_ms": 60000, "wait_ms": 60000}`) }()
	g.awaitWaiters("db", 2)
	want(t, 200, g.send(2, "POST /locks/db/renew", `{"token": %q, "ttl_ms": 60000}`, first))
	released := time.Now()
	want(t, 200, g.send(0, "POST /locks/db/release", `{"token": %q}`, first))

	// No command follows the release, so only a tick can end the brief hold.
	second, third := tokenOf(t, <-replies), tokenOf(t, <-replies)
	if waited := time.Since(released); first >= second || second >= third || waited < 900*time.Millisecond {
		t.Fatalf("the tokens are %s, %s and %s, the last after %v", first, second, third, waited)
	}
	want(t, 409, g.send(0, "POST /locks/db/renew", `{"token": %q, "ttl_ms": 1000}`, second))
}

func TestAWaiterKeepsItsPlaceWhenItsMemberStops(t *testing.T) {
	g := startGroup(t)
	const path, waiter = "POST /locks/db/acquire", `{"request": "b", "ttl_ms": 60000, "wait_ms": 60000}`
	token := tokenOf(t, g.send(0, path, `{"request": "a", "ttl_ms": 600000}`))
	replies := make(chan Reply)
	go func() { replies <- g.once(1, path, waiter) }()
	g.awaitWaiters("db", 1)
	go g.once(0, path, `{"request": "c", "ttl_ms": 60000, "wait_ms": 60000}`)
	g.awaitWaiters("db", 2)

	must(0, syscall.Kill(g.members[1].AppPid, syscall.SIGTERM))
	want(t, 503, <-replies)
	go func() { replies <- g.once(2, path, waiter) }()
	want(t, 200, g.send(0, "POST /locks/db/release", `{"token": %q}`, token))
	want(t, 200, <-replies)
}

func TestTokensAndNumbersStayInOrderWhileSidecarsAndAppsAreKilled(t *testing.T) {
	const clients, rounds = 4, 60
	g := startGroup(t)
	var victims []int
	for _, member := range g.members {
		victims = append(victims, member.Pid, member.AppPid)
	}

	// The resource that the lock guards. Each round draws a number while it holds the lock.
	var mutex sync.Mutex
	var lastToken string
	var lastNumber float64
	act := func(token string, number float64) {
		mutex.Lock()
		defer mutex.Unlock()
		if token <= lastToken || number != lastNumber+1 {
			t.Errorf("%s with number %v followed %s with %v", token, number, lastToken, lastNumber)
		}
		lastToken, lastNumber = token, number
		if int(number)%30 == 0 && len(victims) > 0 {
			must(0, syscall.Kill(victims[0], syscall.SIGKILL))
			victims = victims[1:]
		}
	}
	var workers sync.WaitGroup
	for client := range clients {
		workers.Go(func() {
			for round := range rounds {
				id := fmt.Sprintf("%d-%d", client, round)
				granted := g.send(round, "POST /locks/db/acquire",
					`{"request": "a%s", "ttl_ms": 600000, "wait_ms": 60000}`, id)
				drawn := g.send(round+1, "POST /sequences/ids/next", `{"request": "n%s"}`, id)
				if granted.Status != 200 || drawn.Status != 200 {
					t.Errorf("round %s got %v and %v", id, granted, drawn)
					return
				}
				token := granted.Body.(object)["token"].(string)
				act(token, drawn.Body.(object)["first"].(float64))
				g.send(round+2, "POST /locks/db/release", `{"token": %q}`, token)
			}
		})
	}
	workers.Wait()

	g.awaitReady()
	for member := range g.members {
		until(t, "each member has every number", func() bool {
			return g.once(member, "GET /sequences/ids", "").Body.(object)["last"] == float64(clients*rounds)
		})
	}
}
