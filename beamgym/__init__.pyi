# The package loads these names on first use, so a type checker needs this file to know their types.
from beamgym import datasets as datasets
from beamgym import differentiable as differentiable
from beamgym import evaluation as evaluation
from beamgym import reports as reports
from beamgym import sb3 as sb3
from beamgym import seeds as seeds
from beamgym import wrappers as wrappers
from beamgym.channels.files import load_channels as load_channels
from beamgym.channels.network import NetworkDrop as NetworkDrop
from beamgym.channels.paths import path_table as path_table
from beamgym.engine.config import Config as Config
from beamgym.env import BeamSchedEnv as BeamSchedEnv
from beamgym.errors import InputError as InputError
from beamgym.evaluation import compare as compare
from beamgym.evaluation import evaluate as evaluate
from beamgym.mac.schedule import PoweredSchedule as PoweredSchedule
from beamgym.mac.schedule import Schedule as Schedule
from beamgym.network import BeamSchedNetworkEnv as BeamSchedNetworkEnv
from beamgym.parallel import parallel_env as parallel_env
from beamgym.partial import LayerPolicy as LayerPolicy
from beamgym.partial import PartialSchedule as PartialSchedule
from beamgym.policies.registry import make_policy as make_policy
from beamgym.policies.registry import policy_names as policy_names
from beamgym.policies.registry import register_policy as register_policy
from beamgym.policies.view import View as View
from beamgym.radio.rzf import rzf_rates as rzf_rates
from beamgym.vector import BeamSchedVectorEnv as BeamSchedVectorEnv

__version__: str
