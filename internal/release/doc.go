// Package release holds the tests that keep today's meshnode compatible with
// the released one, which they build from git history:
//
//	go install golang.org/x/exp/cmd/apidiff@latest
//	go test ./internal/release -release
package release
