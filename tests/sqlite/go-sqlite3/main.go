// Counts up in a database with go-sqlite3, which has its own SQLite, and prints that SQLite's version.
//
// The arguments are the database, and the extension to load first, if any.
package main

import (
	"database/sql"
	"errors"
	"fmt"
	"log"
	"os"
	"sync"

	"github.com/mattn/go-sqlite3"
)

func main() {
	if len(os.Args) > 2 {
		loader := sqlite3.SQLiteDriver{Extensions: os.Args[2:]}
		memory, err := loader.Open(":memory:")
		check(err)
		check(memory.Close())
	}
	db, err := sql.Open("sqlite3", os.Args[1]+"?_journal_mode=WAL&_txlock=immediate&_busy_timeout=60000")
	check(err)
	_, err = db.Exec("CREATE TABLE IF NOT EXISTS counter AS SELECT 0 AS n")
	check(err)

	var workers sync.WaitGroup
	for range 4 {
		workers.Go(func() {
			for range 5 {
				check(increment(db))
			}
		})
	}
	workers.Wait()
	check(db.Close())
	version, _, _ := sqlite3.Version()
	fmt.Println(version)
}

func increment(db *sql.DB) error {
	tx, err := db.Begin()
	if err != nil {
		return err
	}
	var n int
	if err := tx.QueryRow("SELECT n FROM counter").Scan(&n); err != nil {
		return errors.Join(err, tx.Rollback())
	}
	if _, err := tx.Exec("UPDATE counter SET n = ?", n+1); err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
