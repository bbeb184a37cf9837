// Package release holds the tests that keep today's meshnode compatible with
// each released one, which they build from git history:
//
//	go install golang.org/x/exp/cmd/apidiff@latest
//	go test ./internal/release -release
//
// To add a release, list it in releases, and give it hubs in the mixed meshes.
package release
