package ingest

import "errors"

func looksP1([]byte) bool { return false }

func openTelegrams(*input) (decoder, error) { return nil, errors.New("P1 files cannot be read yet") }
