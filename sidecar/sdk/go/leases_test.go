package frappe

import (
	"context"
	"strings"
	"testing"
	"time"

	"frappe.dev/sdk/frappev1"
)

func TestATaskSeesTheLossBeforeAnyTimerRunsAndNoRenewalUndoesIt(t *testing.T) {
	claim := must(new(claims).add(t.Context(), Lease{Name: "cron"}))
	claim.grant(Token{1, 1}, clock()+time.Hour)
	if claim.Err() != nil {
		t.Fatal("the lease was lost at once")
	}
	// This is how things stand when a process wakes from a freeze.
	claim.until.Store(int64(clock()))
	claim.grant(Token{1, 1}, clock()+time.Hour)
	if claim.Err() == nil || context.Cause(claim) != ErrLeaseLost {
		t.Fatalf("the task sees %v", context.Cause(claim))
	}
}

func TestAGrantThatIsOverIsIgnoredAndAnotherTokenIsALoss(t *testing.T) {
	claim := must(new(claims).add(t.Context(), Lease{Name: "cron"}))
	claim.grant(Token{1, 1}, clock())
	claim.grant(Token{1, 2}, clock()+time.Hour)
	if claim.Err() != nil || claim.token != (Token{1, 2}) {
		t.Fatalf("it holds %v, with %v", claim.token, claim.Err())
	}
	claim.grant(Token{1, 3}, clock()+time.Hour)
	if context.Cause(claim) != ErrLeaseLost {
		t.Fatalf("the task sees %v", context.Cause(claim))
	}
}

func TestAClaimThatTheSidecarWouldRefuseIsNeverSent(t *testing.T) {
	var c claims
	for _, lease := range []Lease{
		{}, {Name: strings.Repeat("n", 129)}, {Name: "\xff"},
		{"cron", time.Millisecond}, {"cron", 2 * time.Hour},
	} {
		_, err := c.add(t.Context(), lease)
		wantError(t, err, "a lease's")
	}
	for range maxClaims {
		must(c.add(t.Context(), Lease{Name: "cron"}))
	}
	_, err := c.add(t.Context(), Lease{Name: "cron"})
	wantError(t, err, "256 leases")

	c.fill(&frappev1.AttachRequest{})
	c.release(c.active[0])
	must(c.add(t.Context(), Lease{Name: "cron"}))
	var first, second frappev1.AttachRequest
	c.fill(&first)
	c.fill(&second)
	if len(first.Releases) != 1 || len(first.Claims) != 0 || len(second.Claims) != 1 {
		t.Fatalf("it sent %v and then %v", &first, &second)
	}
}
