// The commands that go through the log, their limits, and the replies that clients get.

package main

import (
	"errors"
	"fmt"
	"regexp"
	"time"
)

const (
	minTTL   = 100 * time.Millisecond
	maxTTL   = time.Hour
	maxWait  = time.Minute
	maxCount = 1_000_000
)

var (
	namePattern  = regexp.MustCompile(`^[A-Za-z0-9_.:@-]{1,128}$`)
	tokenPattern = regexp.MustCompile(`^[0-9a-f]{16}-[0-9a-f]{16}$`)
)

// A Command is a client's request, with the operation and the name from its path.
type Command struct {
	Op   string `json:"op"`
	Name string `json:"name"`
	Arguments
}

// Arguments are the body of a request.
type Arguments struct {
	// Request is an id that the client draws, so that it can send the same request again.
	Request    string `json:"request,omitzero"`
	Owner      string `json:"owner,omitzero"`
	Token      string `json:"token,omitzero"`
	TTLMillis  int64  `json:"ttl_ms,omitzero"`
	WaitMillis int64  `json:"wait_ms,omitzero"`
	Count      int64  `json:"count,omitzero"`
}

// check returns everything that is wrong with the command.
func (c Command) check() error {
	var problems []error
	var used Arguments
	problems = append(problems, checkName("the name", c.Name))
	switch c.Op {
	case "acquire":
		used = Arguments{Request: c.Request, Owner: c.Owner, TTLMillis: c.TTLMillis, WaitMillis: c.WaitMillis}
		problems = append(problems, checkName("request", c.Request), checkTTL(c.TTLMillis),
			checkRange("wait_ms", c.WaitMillis, 0, maxWait.Milliseconds()))
		if c.Owner != "" {
			problems = append(problems, checkName("owner", c.Owner))
		}
	case "renew":
		used = Arguments{Token: c.Token, TTLMillis: c.TTLMillis}
		problems = append(problems, checkToken(c.Token), checkTTL(c.TTLMillis))
	case "release":
		used = Arguments{Token: c.Token}
		problems = append(problems, checkToken(c.Token))
	case "next":
		used = Arguments{Request: c.Request, Count: c.Count}
		problems = append(problems, checkName("request", c.Request),
			checkRange("count", c.Count, 1, maxCount))
	default:
		return fmt.Errorf("there is no operation %q", c.Op)
	}
	if used != c.Arguments {
		problems = append(problems, fmt.Errorf("the body has a field that %s does not take", c.Op))
	}
	return errors.Join(problems...)
}

func checkName(field, name string) error {
	if !namePattern.MatchString(name) {
		return fmt.Errorf("%s must be 1 to 128 letters, digits or any of _.:@-", field)
	}
	return nil
}

func checkToken(token string) error {
	if !tokenPattern.MatchString(token) {
		return errors.New("token must be the one that acquire returned")
	}
	return nil
}

func checkTTL(millis int64) error {
	return checkRange("ttl_ms", millis, minTTL.Milliseconds(), maxTTL.Milliseconds())
}

func checkRange(field string, value, lowest, highest int64) error {
	if value < lowest || value > highest {
		return fmt.Errorf("%s must be from %d to %d", field, lowest, highest)
	}
	return nil
}

func millis(count int64) time.Duration { return time.Duration(count) * time.Millisecond }

// A Reply is an HTTP status and a body to encode as JSON. The body shares nothing with the state.
type Reply struct {
	Status int
	Body   any
}

type object = map[string]any

func failure(status int, message string) Reply { return Reply{status, object{"error": message}} }
