// Rolls this app out over version 1, on three members under `frappe dev`. FRAPPE_BIN names that command.

package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

const patience = 90 * time.Second

type member struct{ AppPid, AppPort int }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func until(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// install puts a build in the app's place. The members run it from their next start on.
func install(t *testing.T, source, app string) {
	if output, err := exec.Command("go", "build", "-o", app+".new", source).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	check(t, os.Rename(app+".new", app))
}

func startGroup(t *testing.T, app string) []member {
	frappe, dir := os.Getenv("FRAPPE_BIN"), filepath.Join(t.TempDir(), "group")
	dev := exec.Command(frappe, "dev", "--dir", dir, "--", app)
	dev.Stdout, dev.Stderr = t.Output(), t.Output()
	check(t, dev.Start())
	t.Cleanup(func() {
		dev.Process.Signal(os.Interrupt)
		dev.Wait()
	})
	var status struct {
		Phase   string
		Members []member
	}
	until(t, "the group is ready", func() bool {
		output, _ := exec.Command(frappe, "status", "--dir", dir, "-o", "json").Output()
		return json.Unmarshal(output, &status) == nil && status.Phase == "Ready"
	})
	return status.Members
}

// await sends a request until its answer begins as wanted.
func (m member) await(t *testing.T, request, want string) {
	t.Helper()
	until(t, fmt.Sprintf("%q is answered with %q", request, want), func() bool {
		connection, err := net.Dial("tcp", fmt.Sprint("127.0.0.1:", m.AppPort))
		if err != nil {
			return false
		}
		defer connection.Close()
		connection.SetDeadline(time.Now().Add(patience))
		fmt.Fprintln(connection, request)
		reply, _ := bufio.NewReader(connection).ReadString('\n')
		return strings.HasPrefix(reply, want)
	})
}

func TestVersion2TakesEffectOnceTheLastMemberRunsIt(t *testing.T) {
	if os.Getenv("FRAPPE_BIN") == "" && os.Getenv("CI") != "" {
		t.Fatal("FRAPPE_BIN is not set, and in CI a skip is a failure")
	} else if os.Getenv("FRAPPE_BIN") == "" {
		t.Skip("set FRAPPE_BIN to the path of the frappe command")
	}
	app := filepath.Join(t.TempDir(), "seats")
	install(t, "..", app)
	members := startGroup(t, app)
	for _, m := range members {
		m.await(t, "read", "0\n")
	}
	members[0].await(t, "hold 12 3600", "held")
	members[0].await(t, "hold 998 3600", "held")

	install(t, ".", app)
	for _, m := range members[:2] {
		check(t, syscall.Kill(m.AppPid, syscall.SIGTERM))
		m.await(t, "release 12", "failed: seats can be released once")
	}
	members[0].await(t, "hold 999 3600", "held")
	for _, m := range members {
		m.await(t, "read", "3\n")
	}

	check(t, syscall.Kill(members[2].AppPid, syscall.SIGTERM))
	for _, m := range members {
		m.await(t, "read", "1\n")
		m.await(t, "hold 999 3600", "no such seat")
	}
	members[2].await(t, "release 12", "released")
	members[0].await(t, "read", "0\n")
}
