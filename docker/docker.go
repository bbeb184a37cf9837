// Package docker carries the Dockerfile, so that an installed meshnode can build its own image.
package docker

import _ "embed"

// Dockerfile builds the image from a static binary named meshnode beside it.
//
//go:embed Dockerfile
var Dockerfile string
