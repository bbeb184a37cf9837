// Package postgres delivers readings to a table of PostgreSQL. The collector's
// place is a row of another table, committed with the readings, so that a kill
// at any instant neither loses nor repeats one.
package postgres

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"meshnode/internal/hostname"
	"meshnode/internal/output"
	"meshnode/internal/output/export"
	"meshnode/internal/output/table"
)

// A Table is an export.Destination. It connects when it is first used, and anew after a failure.
type Table struct {
	config *pgconn.Config
	name   string // quoted
	conn   *pgconn.PgConn
	open   bool   // a transaction is
	staged bool   // it has made its temporary table
	key    string // of its place
	before []byte // the place at its start
}

// HasPassword reports whether a URL may hold a password.
func HasPassword(address string) bool {
	u, err := url.Parse(address)
	if err != nil {
		return strings.Contains(address, "@")
	}
	_, has := u.User.Password()
	return has || u.Query().Has("password") || u.Query().Has("sslpassword")
}

// New takes a postgres:// URL, which the PG variables and ~/.pgpass complete, and a
// table as NAME or SCHEMA.NAME. No error repeats the URL.
func New(address, table string) (*Table, error) {
	if !strings.HasPrefix(address, "postgres://") && !strings.HasPrefix(address, "postgresql://") {
		return nil, errors.New("--into takes a URL such as postgres://USER@HOST/DATABASE")
	}
	if u, err := url.Parse(address); err != nil || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") && u.User == nil && !u.Query().Has("user") {
		return nil, errors.New("--into is not a well-formed URL; percent-encode any @, /, ?, # or % within a part of it")
	}
	config, err := pgconn.ParseConfig(address)
	if err != nil {
		// The library quotes the URL, and hides a password only where it expects one.
		text := err.Error()
		return nil, fmt.Errorf("--into: %s", text[max(0, strings.LastIndex(text, "`: ")+3):])
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 30 * time.Second
	}
	config.LookupFunc = hostname.Lookup
	config.RuntimeParams["client_encoding"] = "UTF8"
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = "meshnode"
	}
	parts := strings.Split(table, ".")
	for i, part := range parts {
		if part == "" || len(part) > 63 || len(parts) > 2 || strings.Contains(part, "\x00") {
			return nil, fmt.Errorf("--table %q is not NAME or SCHEMA.NAME", table)
		}
		parts[i] = `"` + strings.ReplaceAll(part, `"`, `""`) + `"`
	}
	return &Table{config: config, name: strings.Join(parts, ".")}, nil
}

// The key drops a reading that is put again after it was delivered.
const (
	readingsTable = ` (
		hub text NOT NULL, meter text NOT NULL, time timestamptz NOT NULL, name text NOT NULL,
		value numeric, text text, part smallint NOT NULL, hub_id text NOT NULL, received timestamptz,
		nanos smallint NOT NULL, reading uuid NOT NULL,
		PRIMARY KEY (meter, time, name, reading))`
	// A dashboard asks for one value of every meter over a time, which the key does not serve.
	byTime = " (name, time)"
	// Collectors take turns at making the tables. The number is "meshnode" in ASCII.
	lockForSetup = `SELECT pg_advisory_xact_lock(7882833662309721189)`
)

// query returns the first cell of a statement's result, if it has one.
func (t *Table) query(ctx context.Context, sql string, args ...string) ([]byte, error) {
	var values [][]byte
	for _, arg := range args {
		values = append(values, []byte(arg))
	}
	result := t.conn.ExecParams(ctx, sql, values, nil, nil, nil).Read()
	if result.Err != nil || len(result.Rows) == 0 {
		return nil, result.Err
	}
	return result.Rows[0][0], nil
}

func (t *Table) exec(ctx context.Context, sql string) error { return t.conn.Exec(ctx, sql).Close() }

// connect makes only the tables that are missing, so a role needs no right to create once they exist.
func (t *Table) connect(ctx context.Context) (err error) {
	if t.conn, err = pgconn.ConnectConfig(ctx, t.config); err != nil {
		return err
	}
	if err := t.exec(ctx, "BEGIN ISOLATION LEVEL READ COMMITTED; "+lockForSetup); err != nil {
		return err
	}
	if _, err := t.createIfMissing(ctx, "meshnode_places", placesTable); err != nil {
		return err
	}
	created, err := t.createIfMissing(ctx, t.name, t.name+readingsTable)
	if created && err == nil { // the places of a table that was dropped
		_, err = t.query(ctx, "DELETE FROM meshnode_places WHERE target = $1", t.name)
	}
	if created && err == nil {
		err = t.exec(ctx, "CREATE INDEX ON "+t.name+byTime)
	}
	if err != nil {
		return err
	}
	return t.exec(ctx, "COMMIT")
}

func (t *Table) createIfMissing(ctx context.Context, name, definition string) (bool, error) {
	if found, err := t.query(ctx, "SELECT to_regclass($1)", name); err != nil || len(found) > 0 {
		return false, err
	}
	return true, t.exec(ctx, "CREATE TABLE "+definition)
}

// Begin locks the place, so that a second collector waits and then goes on from where this one ends.
func (t *Table) Begin(ctx context.Context, scope string) (*export.Place, output.Writer, error) {
	t.open, t.staged = true, false
	if err := t.begin(ctx, scope); err != nil {
		return nil, nil, failure(err)
	}
	place, err := export.DecodePlace(t.before, scope)
	if err != nil {
		return nil, nil, fmt.Errorf("the row of %s in meshnode_places %w", t.name, err)
	}
	if export.Grid(scope) == export.Grid("") {
		return place, &rows{send: func(text []byte) error { return failure(t.insert(ctx, text, "DO NOTHING")) }}, nil
	}
	w := &rows{ofSpans: true, send: func(text []byte) error { return failure(t.insert(ctx, text, replacing)) }}
	return place, totals{w, func(sql string, args ...string) error {
		_, err := t.query(ctx, sql, args...)
		return failure(err)
	}, t.name}, nil
}

func (t *Table) begin(ctx context.Context, scope string) error {
	if t.conn == nil {
		if err := t.connect(ctx); err != nil {
			return err
		}
	}
	if err := t.exec(ctx, "BEGIN ISOLATION LEVEL READ COMMITTED"); err != nil {
		return err
	}
	return t.lockPlace(ctx, scope)
}

// insert goes by way of a temporary table, since COPY cannot pass over a row that is there.
// That lasts only for the transaction, as behind a pooler the next one may have another session.
func (t *Table) insert(ctx context.Context, text []byte, onConflict string) error {
	if !t.staged {
		if err := t.exec(ctx, "CREATE TEMPORARY TABLE meshnode_staged"+incomingTable+" ON COMMIT DROP"); err != nil {
			return err
		}
		t.staged = true
	}
	if _, err := t.conn.CopyFrom(ctx, bytes.NewReader(text), "COPY meshnode_staged FROM STDIN"); err != nil {
		return err
	}
	return t.exec(ctx, "INSERT INTO "+t.name+" ("+columns+") SELECT * FROM meshnode_staged ON CONFLICT "+onConflict+
		"; TRUNCATE meshnode_staged")
}

// totals are rows that take the place of earlier ones.
type totals struct {
	*rows
	query func(sql string, args ...string) error
	table string
}

const replacing = "(meter, time, name, reading) " +
	"DO UPDATE SET value = excluded.value, text = excluded.text, part = excluded.part"

// Remove is for an export.Replacer.
func (w totals) Remove(hubs, meters []string, period table.Period) error {
	list := func(texts []string) string {
		text, _ := json.Marshal(texts) // strings cannot fail
		return string(text)
	}
	meters = slices.Clone(meters)
	for i, meter := range meters {
		meters[i] = strings.ReplaceAll(meter, "\x00", zeroSymbol)
	}
	return w.query("DELETE FROM "+w.table+" WHERE ARRAY[hub, hub_id] && ARRAY(SELECT json_array_elements_text($1))"+
		" AND meter = ANY (ARRAY(SELECT json_array_elements_text($2))) AND time >= $3 AND time < $4",
		list(hubs), list(meters), period.From.UTC().Format(time.RFC3339), period.To.UTC().Format(time.RFC3339))
}

// Commit stores the place and the rows as one.
func (t *Table) Commit(ctx context.Context, place *export.Place) error {
	text, err := place.Encode()
	if err == nil && string(text) != string(t.before) {
		_, err = t.query(ctx, "UPDATE meshnode_places SET place = $3 WHERE target = $1 AND scope = $2",
			t.name, t.key, string(text))
	}
	if err == nil {
		err = t.exec(ctx, "COMMIT")
	}
	t.open = err != nil
	return failure(err)
}

// Abort hangs up on a transaction that is open, which undoes it.
func (t *Table) Abort() {
	if t.open {
		t.Close()
	}
}

// Close hangs up.
func (t *Table) Close() {
	if t.conn != nil {
		ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
		defer cancel()
		_ = t.conn.Close(ctx)
	}
	t.conn, t.open = nil, false
}

func failure(err error) error {
	const undefinedColumn = "42703"
	if err == nil {
		return nil
	}
	text := strings.Join(strings.Fields(err.Error()), " ")
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code == undefinedColumn {
		text += "; that table is not meshnode's, so name another with --table"
	}
	return errors.New("PostgreSQL: " + text)
}
