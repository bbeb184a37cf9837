//go:build !linux

package kv

import (
	"errors"
	"os"
)

func reserveBlocks(*os.File, int64) error { return errors.ErrUnsupported }
