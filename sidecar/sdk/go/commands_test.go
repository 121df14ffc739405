package frappe

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"frappe.dev/sdk/frappev1"
)

func add(c *commands[int], bytes int, speculative bool) *Pending[int] {
	command := make([]byte, bytes)
	if !c.room.TryAcquire(weight(command)) {
		panic("no room")
	}
	return must(c.add(command, speculative))
}

// answerOf does not wait. For a caller who has no answer yet, it returns context.Canceled.
func answerOf(pending *Pending[int]) (int, error) {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return pending.Wait(ctx)
}

func numbers(proposals []*frappev1.Proposal) (numbers []uint64) {
	for _, proposal := range proposals {
		numbers = append(numbers, proposal.Number)
	}
	return numbers
}

func TestOnlyPendingCommandsAreSentAgainEvenIfTheirCallersGaveUp(t *testing.T) {
	c := newCommands[int]()
	add(c, 1, false)
	second := add(c, 1, false)
	add(c, 1, false)
	c.unsent()
	add(c, 1, false)
	c.done(1)
	c.fail(3, errors.New("refused"))
	c.expire(time.Now())
	if _, err := answerOf(second); err != ErrTimeout {
		t.Fatalf("the caller got %v", err)
	}
	through, again := c.rewind(), numbers(c.unsent())
	if through != 3 || !slices.Equal(again, []uint64{2, 4}) {
		t.Fatalf("it had sent through %d, and sends %v", through, again)
	}
	c.done(4)
	if !c.room.TryAcquire(maxPendingBytes) {
		t.Fatal("some room was not given back")
	}
}

func TestOnlyASpeculativeCallerGetsTheResultOfADeadBranch(t *testing.T) {
	c := newCommands[int]()
	careful, eager := add(c, 1, false), add(c, 1, true)
	c.keepResult(1, 10, true)
	c.keepResult(2, 20, true)
	if _, err := answerOf(careful); err != context.Canceled || must(answerOf(eager)) != 20 {
		t.Fatalf("before the commit, the careful caller got %v", err)
	}
	c.keepResult(1, 11, false)
	c.keepResult(2, 21, false)
	c.done(2)
	if first, second := must(answerOf(careful)), must(answerOf(eager)); first != 11 || second != 20 {
		t.Fatalf("the results are %d and %d", first, second)
	}
}

func TestACommandThatARestoreSkippedHasCommittedWithoutAResult(t *testing.T) {
	c := newCommands[int]()
	pending := add(c, 1, false)
	c.keepResult(1, 10, true)
	c.dropResults()
	c.done(1)
	if _, err := answerOf(pending); !errors.Is(err, ErrResultLost) || OutcomeOf(err) != Committed {
		t.Fatalf("got %v, which is %v", err, OutcomeOf(err))
	}
}

func TestARequestStaysUnderTheSidecarsLimit(t *testing.T) {
	c := newCommands[int]()
	for _, bytes := range []int{1, fullRequestBytes - 1000, MaxCommandBytes, MaxCommandBytes, 1} {
		add(c, bytes, false)
	}
	for _, want := range [][]uint64{{1, 2, 3}, {4}, {5}, nil} {
		request := &frappev1.AttachRequest{Proposals: c.unsent()}
		if got := numbers(request.Proposals); !slices.Equal(got, want) || proto.Size(request) > 4<<20 {
			t.Fatalf("a request has %v in %d bytes, want %v", got, proto.Size(request), want)
		}
	}
}
