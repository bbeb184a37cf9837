package main

import "testing"

func TestPlan(t *testing.T) { runScripts(t, "testdata/plan") }
