// Package testnet starts a whole mesh of real hubs on a given graph, in one
// process and on loopback, and breaks it.
package testnet
