"""libEnsemble runs a campaign on two local workers, through the gest-api generator."""

from gest_api.vocs import VOCS
from libensemble import Ensemble
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs

from vigf_torch.gest import VIGFGenerator
from vigf_torch.problems import franke


def simulator(point: dict, **_: object) -> dict:
    return {"y": franke([point["a"], point["b"]])}


if __name__ == "__main__":
    vocs = VOCS(variables={"a": [0, 1], "b": [0, 1]}, objectives={"y": "EXPLORE"})
    generator = VIGFGenerator(vocs, seed=0)
    Ensemble(
        libE_specs=LibeSpecs(comms="local", nworkers=2, gen_on_manager=True, final_gen_send=True),
        gen_specs=GenSpecs(generator=generator, vocs=vocs, initial_batch_size=6, batch_size=2),
        sim_specs=SimSpecs(simulator=simulator, vocs=vocs),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens),
        exit_criteria=ExitCriteria(sim_max=30),
    ).run()
    done = [run for run in generator.campaign.runs if run.status == "done"]
    print(f"{len(done)} runs, LOO error {generator.campaign.validate().nrmse:.2g}")
