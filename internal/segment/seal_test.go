package segment

import (
	"strings"
	"testing"

	"filippo.io/age"
)

func TestRecipientsOfTwoKindsAreRefused(t *testing.T) {
	classic, err := age.GenerateX25519Identity()
	if err != nil {
		t.Fatal(err)
	}
	hybrid, err := age.GenerateHybridIdentity()
	if err != nil {
		t.Fatal(err)
	}
	c, h := classic.Recipient(), hybrid.Recipient()
	for _, alike := range [][]age.Recipient{nil, {c, c}, {h, h}} {
		if err := CheckRecipients(alike); err != nil {
			t.Error(err)
		}
	}
	if err := CheckRecipients([]age.Recipient{c, h}); err == nil || !strings.Contains(err.Error(), "post-quantum") {
		t.Errorf("got %v", err)
	}
}
