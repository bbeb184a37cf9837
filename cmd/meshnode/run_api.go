package main

import (
	"context"
	"log/slog"

	"meshnode/internal/api"
	"meshnode/internal/input/batch"
)

// An apiServer is a hub's API, which may have to wait for its address or its token.
type apiServer struct {
	flags     apiFlags
	log       *slog.Logger
	listening *api.Server // nil while it waits
}

func (s *apiServer) listen() error {
	token, err := s.flags.token()
	if err == nil {
		s.listening, err = api.Listen(api.Config{Addr: s.flags.addr, Token: token, Version: release(), Logger: s.log})
	}
	return err
}

func (s *apiServer) addr() string {
	if s.listening == nil {
		return s.flags.addr
	}
	return s.listening.Addr()
}

func (s *apiServer) close() {
	if s.listening != nil {
		_ = s.listening.Close() // serving may have closed it already
		s.listening = nil
	}
}

// keepServing returns when ctx ends.
func (s *apiServer) keepServing(ctx context.Context, hub api.Hub) {
	state := batch.Counters{Role: "API"}
	state.Persist(ctx, s.log, func(up func(...any)) error {
		if s.listening == nil {
			if err := s.listen(); err != nil {
				return err
			}
			up("api", "http://"+s.addr())
		}
		defer s.close()
		return s.listening.Serve(ctx, hub)
	})
}
