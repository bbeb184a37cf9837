package node_test

import (
	"testing"

	"go.uber.org/goleak"
)

// A closed hub, and a visit that has ended, leave no goroutine behind.
func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }
