package postgres

import (
	"context"
	"crypto/sha256"
	"fmt"

	"meshnode/internal/output/export"
)

const placesTable = `meshnode_places (target text, scope text, place text NOT NULL, PRIMARY KEY (target, scope))`

// keyOf shortens a scope of many meters, since a row of an index holds at most 2,704 bytes.
func keyOf(scope string) string {
	const longest = 1000
	if len(scope) <= longest {
		return scope
	}
	return fmt.Sprintf("%.200s... sha256:%x", scope, sha256.Sum256([]byte(scope)))
}

// lockPlace reads the scope's row, and makes it if need be.
func (t *Table) lockPlace(ctx context.Context, scope string) (err error) {
	// A long scope that the index could compress may have a row under its whole text.
	const find = "SELECT scope FROM meshnode_places WHERE target = $1 AND scope IN ($2, $3)"
	found, err := t.query(ctx, find, t.name, scope, keyOf(scope))
	if t.key = string(found); err == nil && found == nil {
		t.key, err = keyOf(scope), t.addPlace(ctx, keyOf(scope))
	}
	if err == nil {
		t.before, err = t.query(ctx,
			"SELECT place FROM meshnode_places WHERE target = $1 AND scope = $2 FOR UPDATE", t.name, t.key)
	}
	return err
}

// addPlace refuses to mix readings and totals, or totals of different spans, whose sum would count use twice.
func (t *Table) addPlace(ctx context.Context, key string) error {
	others := t.conn.ExecParams(ctx, "SELECT scope FROM meshnode_places WHERE target = $1",
		[][]byte{[]byte(t.name)}, nil, nil, nil).Read()
	if others.Err != nil {
		return others.Err
	}
	for _, row := range others.Rows {
		if held := export.Grid(string(row[0])); held != export.Grid(key) {
			return fmt.Errorf("the table %s holds %s, and this run gives %s: name another with --table",
				t.name, held, export.Grid(key))
		}
	}
	_, err := t.query(ctx, "INSERT INTO meshnode_places VALUES ($1, $2, '') ON CONFLICT DO NOTHING", t.name, key)
	return err
}
