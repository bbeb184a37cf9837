// Package simulation is the second driver of a hub's state machines: one queue
// of events on one thread, with a map for each disk and a model of the air. A seed
// fixes all that happens. It has only tests and benchmarks.
package simulation
